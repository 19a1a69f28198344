/* Linked with --wrap=wadc_tick: a control loop that hangs once it gives power. */
#include "wadc.h"

void __real_wadc_tick(wadc_module *module, float elapsed_s);

void __wrap_wadc_tick(wadc_module *module, float elapsed_s) {
    static int ticks;
    if (module->power_pu != 0.0f && ++ticks > 100)
        for (;;) {}
    __real_wadc_tick(module, elapsed_s);
}
