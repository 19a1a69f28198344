/* From reset to main() on a Cortex-M4 with an FPU. SPDX-License-Identifier: Apache-2.0 */
#include "board.h"
#include "wadc_bytes.h"

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88u)

extern uint8_t data_load[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];

int main(void);
void reset(void);
void receive_interrupt(void);

void reset(void) {
    __asm__ volatile("cpsid i");
    COPROCESSOR_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb\n isb");
    copy_bytes(data_start, data_load, (size_t)(data_end - data_start));
    clear_bytes(bss_start, (size_t)(bss_end - bss_start));
    main();
}

static void wake(void) {}

/* The watchdog ends here too. Hanging would leave the last output standing. A reboot is silent,
 * and the host sees it. */
static void fault(void) {
    RESET_CONTROL = RESET;
    for (;;) {}
}

__attribute__((section(".vectors"), used)) static const struct {
    uint8_t *stack;
    void (*reset)(void), (*non_maskable)(void), (*hard_fault)(void), (*unused[11])(void);
    void (*system_tick)(void), (*device[5])(void);
} vectors = {stack_top, reset, fault, fault, {0}, wake,
             {receive_interrupt, fault, fault, fault, receive_interrupt}};
