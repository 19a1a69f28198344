/* A multi-machine grid in the phasor domain, stepped in time.
 *
 * The caller owns all memory. Machine parameters are per unit on the machine's own base, with
 * the names of IEEE 1110 and 421.5; everything else is on the system base. Records hold doubles
 * alone, so that an array of them is also a flat vector. Angles are taken in a frame that turns
 * at the scheduled frequency, and speeds are deviations from it. */
#ifndef PLANT_H
#define PLANT_H

#include <stdint.h>

enum { PLANT_CLASSICAL, PLANT_THIRD_ORDER, PLANT_SUBTRANSIENT };
enum { PLANT_NO_EXCITER, PLANT_SEXS, PLANT_ST1A, PLANT_DC };
enum { PLANT_QUADRATIC, PLANT_EXPONENTIAL, PLANT_POWER_LAW };
enum {
    PLANT_SPEED,
    PLANT_FREQUENCY,
    PLANT_POWER,
    PLANT_ACCELERATING_POWER,
    PLANT_VOLTAGE,
    PLANT_VOLTAGE_RATE
};
enum { PLANT_OK, PLANT_DIVERGED, PLANT_QUEUE_FULL };
enum { PLANT_QUEUE_SIZE = 1024 };

/* By its shape, Se(x) = gain (x - knee)^2 / x above the knee, gain exp(knee x) or gain x^knee. */
typedef struct {
    double shape, gain, knee;
} plant_saturation;

typedef struct {
    double kind, tr, tc, tb, tc1, tb1, ka, ta, vrmin, vrmax, kf, tf;
    double vimin, vimax, vamin, vamax, kc, klr, ilr; /* ST1A */
    double kp, ki, kd, td, ke, te, bus_fed;          /* DC */
    plant_saturation saturation;
} plant_exciter;

typedef struct {
    double k, tw, t1, t2, t3, t4, t5, t6, vsmin, vsmax; /* tw = 0: none */
    double input, low_pass, vcl, vcu, muted;
    double a1, a2, a3, a4, a5, a6; /* a5 and a6 must be proper over a3 and a4 alone */
    double input_set;              /* found by plant_settle */
} plant_stabiliser;

typedef struct {
    double r, t1, t2, t3, vmin, vmax, dt; /* r = 0: none */
} plant_governor;

typedef struct {
    double order, salient, online, rating_pu, h, d;
    double ra, x_source, xl, xd, xd1, xq, xq1, td01, td02, tq01, tq02;
    plant_saturation saturation;
    plant_exciter exciter;
    plant_stabiliser stabiliser;
    plant_governor governor;
    double power_set, field_set, voltage_set; /* found by plant_settle */
    double forced_power, forced_rad_s, forced_since_s;
} plant_machine;

typedef struct {
    double delta, omega, eq1, ed1, psi_kd, psi_kq;
    double sensed_voltage, lead_lag, lead_lag1, pid_integral, pid_derivative, regulator;
    double field_voltage, rate_feedback;
    double sensed_input, washout, filter1, filter1_rate, filter2, filter2_rate;
    double phase1, phase2, phase3;
    double valve, reheat;
    double pmu_v_re, pmu_v_im, pmu_i_re, pmu_i_im, pmu_rad_s;
} plant_machine_state;

typedef struct {
    double g, b;        /* the admittance that fluctuates */
    double fluctuation; /* as a share of it */
} plant_load;

typedef struct {
    double steady_pu, limit_pu, reactive_limit_pu, lag_s;
    double power_command, reactive_command;
} plant_converter;

typedef struct {
    uint64_t word[4];
} plant_random;

typedef struct {
    int machine_count, load_count, converter_count, site_count;
    plant_machine *machines;
    plant_load *loads;
    plant_converter *converters;
    int32_t *sites; /* the machine at each PMU */

    /* Ports are the machines, then the loads, then the converters. Row j is the voltage at
     * every port for a unit current into port j. */
    double *impedance_re, *impedance_im;

    /* The machines' states, each converter's P and Q, then the frequency regulator's droop and
     * integral. */
    double *state;
    double *work; /* 3 per state, then 4 per port, then 4 per machine */

    double nominal_hz, offset_hz, droop_per_s, droop_lag_s, integral_per_s2;
    double time_s, longest_step_s;
    double widest_spread_rad; /* rotors further apart than this have lost synchronism */

    /* Every tick, each load's fluctuation and the regulator's aim become
     * memory * themselves + kick * N(0, 1). */
    double tick_s, load_memory, load_kick, aim_memory, aim_kick, aim_pu;
    int64_t ticks;
    plant_random load_random;

    int rotor_pmus;
    double phasor_lag_s, frequency_lag_s, pmu_noise[5];
    plant_random pmu_random;

    /* Commands on their way: a ring of rows (due time, every P, every Q). */
    double *queue;
    int queue_head, queue_length;
} plant;

/* Put a machine at rest with this terminal voltage and current, and find its setpoints. */
void plant_settle(plant_machine *machine, double v_re, double v_im, double i_re, double i_im,
                  plant_machine_state *state);

/* The rate of change of `state` at `time_s`. */
void plant_rates(plant *grid, double time_s, const double *state, double *rates);

/* Queue a command that takes effect after `delay_s`. It overtakes any that are due later.
 * `reactive_pu` may be NULL for zeros. A value that is not a number counts as zero. */
int plant_command(plant *grid, const double *power_pu, const double *reactive_pu, double delay_s);

/* Run until `end_s` by fourth-order Runge-Kutta. No step straddles a tick or a command. */
int plant_advance(plant *grid, double end_s);

/* Five rows of site_count: voltage magnitude and angle, current magnitude and angle, frequency. */
void plant_measure(plant *grid, double *rows);

#endif
