# make          the Cortex-M4 image, with its flash and RAM use
# make count    the instructions that the worst requests take on it, under QEMU
# make avr      the module's tests where int has 16 bits, under simavr
# make fuzz     fuzz the receive paths under ASan and UBSan, for FUZZ_SECONDS
# make checked  the module's own tests under ASan and UBSan

BUILD ?= ../../build/firmware
CROSS ?= arm-none-eabi-
SITES ?= 16
FUZZ_SECONDS ?= 600

MAIN = mps2/main.c
IMAGE = wadc-mps2.elf
MODULE = wadc.c wadc_serial.c
TESTS = ../../tests/target
STRICT = -std=c99 -pedantic -Wall -Wextra -Wconversion -Wshadow -Wdouble-promotion -Werror \
	-ffp-contract=off -I. -DWADC_MAX_SITES=$(SITES)
CORTEX_M4 = -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16
SANITIZE = -g -O1 -fsanitize=address,undefined,float-divide-by-zero -fno-sanitize-recover=all

# Each target always rebuilds: that takes a second, and SITES or LIMITS may have changed.
.PHONY: firmware count avr fuzzer fuzz checked

# -nostdlib leaves out libgcc too, so a libc call or a stray double fails the link.
firmware:
	@mkdir -p "$(BUILD)"
	$(CROSS)gcc $(STRICT) $(CORTEX_M4) -Os -g -ffreestanding -nostdlib \
		$(if $(LIMITS),-DLIMITS=$(LIMITS)) $(EXTRA) -T mps2/link.ld -Wl,--print-memory-usage \
		$(MODULE) mps2/startup.c $(MAIN) -o "$(BUILD)/$(IMAGE)"

# With -icount, the board's clock counts instructions.
count:
	@$(MAKE) firmware MAIN=mps2/count.c IMAGE=count.elf >/dev/null
	qemu-system-arm -M mps2-an386 -display none -monitor none -nic none -serial stdio -no-reboot \
		-icount shift=10,sleep=off -kernel "$(BUILD)/count.elf" </dev/null

avr:
	@mkdir -p "$(BUILD)"
	avr-gcc $(STRICT) -mmcu=atmega1284p -Os $(MODULE) $(TESTS)/small_int.c -o "$(BUILD)/avr.elf"
	simavr -m atmega1284p -f 16000000 "$(BUILD)/avr.elf"

fuzzer:
	@mkdir -p "$(BUILD)/corpus"
	clang $(STRICT) $(SANITIZE) -fsanitize=fuzzer $(MODULE) $(TESTS)/fuzz.c -lm -o "$(BUILD)/fuzz"

fuzz: fuzzer
	cd "$(BUILD)" && ./fuzz -max_total_time=$(FUZZ_SECONDS) -max_len=1024 -print_final_stats=1 corpus

checked:
	@mkdir -p "$(BUILD)"
	clang $(STRICT) $(SANITIZE) $(MODULE) $(TESTS)/module_test.c -lm -o "$(BUILD)/module_test"
	"$(BUILD)/module_test"
