"""The C as it is built for the target and under the sanitizers."""

import re
import subprocess
from pathlib import Path

import pytest

SOURCES = Path(__file__).parents[2] / "csrc" / "target"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def make(program, tmp_path):
    return lambda *words: run(program("make"), "-sC", SOURCES, f"BUILD={tmp_path}", *words)


def test_the_image_fits_16_kib_of_flash_and_4_kib_of_ram(make, program):
    program("arm-none-eabi-gcc")
    used = dict(re.findall(r"(FLASH|RAM): +(\d+) B", make("firmware")))
    assert 0 < int(used["FLASH"]) <= 16384 and 0 < int(used["RAM"]) <= 4096


@pytest.mark.parametrize("optimisation", ["-O0", "-O3"])
def test_the_module_needs_no_library(program, tmp_path, optimisation):
    cortex_m4 = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"
    sources = SOURCES / "wadc.c", SOURCES / "wadc_serial.c"
    linked = tmp_path / "module.o"
    flags = "-std=c99", "-ffreestanding", "-nostdlib", "-r", optimisation
    run(program("arm-none-eabi-gcc"), *cortex_m4, *flags, *sources, "-o", linked)
    assert run(program("arm-none-eabi-nm"), "--undefined-only", linked) == ""


@pytest.mark.parametrize("sites", [16, 27])
def test_the_c_tests_pass_under_asan_and_ubsan(make, program, sites):
    program("clang")
    assert make("checked", f"SITES={sites}").count("passed: ") == 11


def test_the_bounds_hold_where_int_has_16_bits(make, program):
    program("avr-gcc")
    program("simavr")
    assert make("avr").count("passed: ") == 4


def test_a_part_without_8_bit_bytes_is_told_so_by_the_build(program):
    wide_bytes = "-ffreestanding", "-U__CHAR_BIT__", "-D__CHAR_BIT__=16"
    command = program("clang"), *wide_bytes, "-fsyntax-only", SOURCES / "wadc.c"
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode != 0 and "needs 8-bit bytes" in done.stderr


def test_the_documented_instruction_counts_are_the_images(make, program):
    program("arm-none-eabi-gcc")
    program("qemu-system-arm")
    printed = make("count")
    counts = re.findall(r"(?m)^[\w ]+ (\d+)$", printed)
    page = (SOURCES.parents[1] / "docs" / "figures.md").read_text(encoding="utf-8")
    stated = re.search(r"(?m)^\| 16 sites \|(.*)\|", page)[1].replace(",", "").split("|")
    assert "refused" not in printed
    assert list(map(int, counts)) == pytest.approx(list(map(int, stated)), rel=0.25)


def test_a_short_seeded_fuzzing_run_finds_nothing(make, program, tmp_path):
    program("clang")
    make("fuzzer")
    log = run(tmp_path / "fuzz", "-seed=1", "-runs=30000", "-len_control=0", cwd=tmp_path)
    assert "Done 30000 runs" in log
