"""Two nodes, a few jobs and a long, seeded run of faults. integration/soak/test_soak.py runs it."""
