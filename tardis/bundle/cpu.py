"""The x86-64 levels, and the variables that hold a job's libraries to one."""

from __future__ import annotations

from pathlib import Path
from typing import Any

# What each level adds to the one before, as /proc/cpuinfo spells it.
_ADDS = {
    "x86-64-v2": "cx16 pni popcnt sse4_1 sse4_2 ssse3",
    "x86-64-v3": "abm avx avx2 bmi1 bmi2 f16c fma movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
}
LEVELS = tuple(_ADDS)

# What to switch off: first what is in no level, then what v4 adds, then what v3 adds.
_GLIBC = (
    "RTM FMA4 AVX512ER AVX512PF",
    "AVX512F AVX512CD AVX512BW AVX512DQ AVX512VL",
    # memmove goes by the last of these alone, even when AVX is off.
    "AVX AVX2 FMA BMI1 BMI2 LZCNT MOVBE XSAVE XSAVEC AVX_Fast_Unaligned_Load",
)
_GO = "adx aes pclmulqdq sha", "avx512f", "avx avx2 bmi1 bmi2 fma"
_JAVA = "UseAES UseAESIntrinsics UseCLMUL UseSHA", "", "UseBMI1Instructions UseBMI2Instructions UseFMA"
_JAVA_V2 = "UseCountLeadingZerosInstruction UseCountTrailingZerosInstruction"
_NUMPY = (
    "AVX512_KNL AVX512_KNM AVX512_CLX AVX512_CNL AVX512_ICL AVX512_SPR",
    "AVX512F AVX512CD AVX512_SKX X86_V4",
    "AVX F16C FMA3 AVX2 X86_V3",
)
_DOTNET = (
    "AES PCLMULQDQ AVXVNNI AVX512VBMI AVX512v2 AVX10v1 GFNI",
    "AVX512 AVX512F",
    "AVX AVX2 BMI1 BMI2 LZCNT",
)
# The bits to clear in ECX and EDX of CPUID's leaf 1, and in ECX and EBX of its leaf 7, for v2, v3 and v4.
_OPENSSL = (
    (0x72401802_00000000, 0xFFFFFFFF_FC2F0128),
    (0x42000802_00000000, 0xFFFFFFFF_FC2F0000),
    (0x42000802_00000000, 0xFFFFFFFF_2C2C0000),
)
_CEILINGS = {
    "OPENBLAS_CORETYPE": ("Nehalem", "Haswell", "SkylakeX"),
    "MKL_ENABLE_INSTRUCTIONS": ("SSE4_2", "AVX2", "AVX512"),
    "ONEDNN_MAX_CPU_ISA": ("SSE41", "AVX2", "AVX512_CORE"),
    "ATEN_CPU_CAPABILITY": ("default", "avx2", "avx512"),
    "NUMBA_CPU_NAME": LEVELS,
    "NUMBA_CPU_FEATURES": ("", "", ""),
}
# The job's own values of these stay, and ours follow them after this separator.
_LISTS = {"GLIBC_TUNABLES": ":", "GODEBUG": ",", "JAVA_TOOL_OPTIONS": " ", "NPY_DISABLE_CPU_FEATURES": " "}


def flags() -> tuple[str, list[str]]:
    """What /proc/cpuinfo calls its list, which is `flags` on x86, and the list."""
    with Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            key, _, words = line.partition(":")
            if (key := key.strip().lower()) in ("flags", "features"):
                return key, words.split()
    return "", []


def features(level: str) -> tuple[str, ...]:
    return tuple(sorted(flag for each in LEVELS[: LEVELS.index(level) + 1] for flag in _ADDS[each].split()))


def levels_here() -> list[str]:
    return [level for level in LEVELS if {*features(level)} <= {*flags()[1]}]


def hold(spec: dict[str, Any], level: str) -> None:
    """Give the container the variables. This can be repeated."""
    entries = spec.setdefault("process", {}).get("env") or []
    own = {name: value for name, _, value in (each.partition("=") for each in entries)}
    added = variables(level)
    for name, separator in _LISTS.items():
        if theirs := own.get(name):
            added[name] = theirs if theirs.endswith(added[name]) else theirs + separator + added[name]
    kept = [each for each in entries if each.partition("=")[0] not in added]
    spec["process"]["env"] = [*kept, *(f"{name}={value}" for name, value in added.items())]


def variables(level: str) -> dict[str, str]:
    rank = LEVELS.index(level)

    def above(tiers: tuple[str, ...]) -> list[str]:
        return " ".join(tiers[: len(LEVELS) - rank]).split()

    java = [f"-XX:-{name}" for name in (*above(_JAVA), *_JAVA_V2.split() * (rank == 0))]
    found = {
        # Before 2.33, glibc had a suffix on most of these. It skips a name that it does not know.
        "GLIBC_TUNABLES": "glibc.cpu.hwcaps=" + ",".join(f"-{name},-{name}_Usable" for name in above(_GLIBC)),
        "GODEBUG": ",".join(f"cpu.{name}=off" for name in above(_GO)),
        "JAVA_TOOL_OPTIONS": " ".join(
            ["-XX:+UnlockDiagnosticVMOptions", f"-XX:UseAVX={(0, 2, 3)[rank]}", *java]
        ),
        "NPY_DISABLE_CPU_FEATURES": " ".join(above(_NUMPY)),
        "OPENSSL_ia32cap": ":".join(f"~{mask:#x}" for mask in _OPENSSL[rank]),
        **{f"DOTNET_Enable{name}": "0" for name in above(_DOTNET)},
        **{name: values[rank] for name, values in _CEILINGS.items()},
    }
    # Binding a symbol late saves all of the CPU's registers in the room that the first CPU needed.
    # Without XSAVE, as at v2, that room is the same everywhere.
    return found | ({"LD_BIND_NOW": "1"} if rank else {})
