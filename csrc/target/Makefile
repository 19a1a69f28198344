# make          the Cortex-M4 image, with its flash and RAM use
# make fuzz     fuzz the receive paths under ASan and UBSan, for FUZZ_SECONDS
# make checked  the module's own tests under ASan and UBSan

BUILD ?= ../../build/firmware
CROSS ?= arm-none-eabi-
SITES ?= 16
FUZZ_SECONDS ?= 600

MODULE = wadc.c wadc_serial.c
TESTS = ../../tests/target
STRICT = -std=c99 -pedantic -Wall -Wextra -Wconversion -Wshadow -Wdouble-promotion -Werror \
	-ffp-contract=off -I. -DWADC_MAX_SITES=$(SITES)
CORTEX_M4 = -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16
SANITIZE = -g -O1 -fsanitize=address,undefined,float-divide-by-zero -fno-sanitize-recover=all

# Each target always rebuilds: that takes a second, and SITES or LIMITS may have changed.
.PHONY: firmware fuzzer fuzz checked

# -nostdlib leaves out libgcc too, so a libc call or a stray double fails the link.
firmware:
	@mkdir -p "$(BUILD)"
	$(CROSS)gcc $(STRICT) $(CORTEX_M4) -Os -g -ffreestanding -nostdlib \
		$(if $(LIMITS),-DLIMITS=$(LIMITS)) -T mps2/link.ld -Wl,--print-memory-usage \
		$(MODULE) mps2/startup.c mps2/main.c -o "$(BUILD)/wadc-mps2.elf"

fuzzer:
	@mkdir -p "$(BUILD)/corpus"
	clang $(STRICT) $(SANITIZE) -fsanitize=fuzzer $(MODULE) $(TESTS)/fuzz.c -o "$(BUILD)/fuzz"

fuzz: fuzzer
	cd "$(BUILD)" && ./fuzz -max_total_time=$(FUZZ_SECONDS) -max_len=1024 -print_final_stats=1 corpus

checked:
	@mkdir -p "$(BUILD)"
	clang $(STRICT) $(SANITIZE) $(MODULE) $(TESTS)/module_test.c -o "$(BUILD)/module_test"
	"$(BUILD)/module_test"
