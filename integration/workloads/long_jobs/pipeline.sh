set -e
python -m snakemake --snakefile /jobs/Snakefile --directory /vol --cores 1 >&2
cat /vol/result /vol/ran
ls /vol/steps 2>/dev/null || true
