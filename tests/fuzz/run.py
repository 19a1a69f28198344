"""Coverage-guided fuzzing of our parsers. Needs the `fuzz` extra.

PYTHONPATH=tests python tests/fuzz/run.py stream|capture|csv|comtrade CORPUS_DIR -max_total_time=600
"""

import sys
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["hil"]):
    from support import pmu_fuzz, recording_fuzz

TARGETS = pmu_fuzz.TARGETS | recording_fuzz.TARGETS


def main():
    program, name, corpus, *options = sys.argv
    target, seeds = TARGETS[name]
    Path(corpus).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        Path(corpus, f"seed-{number}").write_bytes(seed)
    warnings.simplefilter("error")
    limits = ["-max_len=16384", "-timeout=30", f"-artifact_prefix={corpus}/"]
    atheris.Setup([program, corpus, *limits, *options], target)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
