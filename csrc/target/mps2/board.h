/* What the port uses of Arm's MPS2 board (AN386). SPDX-License-Identifier: Apache-2.0 */
#include <stdint.h>

enum { CLOCK_HZ = 25000000 };

typedef struct {
    volatile uint32_t data, state, control, interrupts, baud_divider;
} uart;

typedef struct {
    volatile uint32_t control, value, reload;
} timer;

#define RTU_UART ((uart *)0x40004000u)
#define OUTPUT_UART ((uart *)0x40005000u)
#define FRAMED_UART ((uart *)0x40006000u)
#define TIMER0 ((timer *)0x40000000u)
#define WATCHDOG_LOAD (*(volatile uint32_t *)0x40008000u)
#define WATCHDOG_CONTROL (*(volatile uint32_t *)0x40008008u)
#define SYSTICK_CONTROL (*(volatile uint32_t *)0xE000E010u)
#define SYSTICK_RELOAD (*(volatile uint32_t *)0xE000E014u)
#define NVIC_ENABLE (*(volatile uint32_t *)0xE000E100u)
#define RESET_CONTROL (*(volatile uint32_t *)0xE000ED0Cu)

enum { TX_FULL = 1, RX_FULL = 2 };                              /* uart.state */
enum { TX_ENABLE = 1, RX_ENABLE = 2, RX_INTERRUPT_ENABLE = 8 }; /* uart.control */
enum { RX_INTERRUPT = 2 };                                      /* uart.interrupts */
enum { RECEIVE_IRQS = 1 << 0 | 1 << 4, SYSTICK_RUN = 7, WATCHDOG_RUN = 3, RESET = 0x05FA0004 };

/* Time is read from a free-running timer: counting tick interrupts loses the ones that are late. */
static inline void start_timer(void) {
    TIMER0->reload = TIMER0->value = UINT32_MAX;
    TIMER0->control = 1;
}

static inline uint32_t now_counts(void) { return ~TIMER0->value; }
