/* Linked with --wrap=wadc_tick: a transmitter that jams in mid-reply once there is power.
 * A reactive output of 1 tells that the loop went on ticking until the power had faded. */
#include "mps2/board.h"
#include "wadc.h"

void __real_wadc_tick(wadc_module *module, float elapsed_s);

void __wrap_wadc_tick(wadc_module *module, float elapsed_s) {
    static int stuck_with_power;
    __real_wadc_tick(module, elapsed_s);
    if (module->power_pu != 0.0f) {
        RTU_UART->control &= ~(uint32_t)TX_ENABLE;
        if (RTU_UART->state & TX_FULL) stuck_with_power = 1;
    } else if (stuck_with_power) {
        module->reactive_pu = 1.0f;
    } else {
        RTU_UART->control |= TX_ENABLE;
    }
}
