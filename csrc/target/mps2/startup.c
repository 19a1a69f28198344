/* From reset to main() on a Cortex-M4 with an FPU. SPDX-License-Identifier: Apache-2.0 */
#include "wadc_bytes.h"

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88u)
#define RESET_CONTROL (*(volatile uint32_t *)0xE000ED0Cu)

extern uint8_t data_load[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];

int main(void);
void reset(void);

void reset(void) {
    __asm__ volatile("cpsid i");
    COPROCESSOR_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb\n isb");
    copy_bytes(data_start, data_load, (size_t)(data_end - data_start));
    clear_bytes(bss_start, (size_t)(bss_end - bss_start));
    main();
}

/* Hanging would leave the last output standing. A reboot is silent, and the host sees it. */
static void fault(void) {
    RESET_CONTROL = 0x05FA0004u;
    for (;;) {}
}

__attribute__((section(".vectors"), used)) static const struct {
    uint8_t *stack;
    void (*reset)(void), (*non_maskable)(void), (*hard_fault)(void);
} vectors = {stack_top, reset, fault, fault};
