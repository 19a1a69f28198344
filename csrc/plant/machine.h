/* One machine with its exciter, stabiliser and governor. Private to the emulator. */
#ifndef PLANT_MACHINE_H
#define PLANT_MACHINE_H

#include "plant.h"

/* A phasor on the rotor's axes: the network sees (d + jq) exp(j (delta - pi/2)). */
typedef struct {
    double d, q;
} plant_dq;

static inline double plant_clamp(double value, double low, double high)
{
    return value < low ? low : value > high ? high : value;
}

/* The voltage behind ra + j x_source. */
plant_dq plant_machine_source(const plant_machine *m, const plant_machine_state *x);

/* What a machine meets at its terminals. */
typedef struct {
    plant_dq source, current, voltage;
    double magnitude, nominal_rad_s;
} plant_stator;

/* The rates of all but the angle and the PMU. */
void plant_machine_rates(const plant_machine *m, const plant_machine_state *x, double time_s,
                         const plant_stator *stator, plant_machine_state *rate);

#endif
