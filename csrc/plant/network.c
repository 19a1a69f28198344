/* The machines, loads and converters, joined through the network's impedance matrix. */
#include <math.h>
#include <string.h>

#include "machine.h"
#include "sizes.h"

/* Below this voltage a converter's current falls with it, as a current limit makes it. */
#define CONVERTER_LOW_VOLTAGE_PU 0.7
/* Each pass shrinks the error by the converter's power over its bus's short-circuit power. */
#define CONVERTER_PASSES 5
/* A PMU cannot follow the angle of a voltage smaller than this. */
#define PMU_LOW_VOLTAGE_PU 0.1

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE_VECTORS __attribute__((target_clones("avx2", "default")))
#else
#define WIDE_VECTORS
#endif

typedef struct {
    double *v_re, *v_im, *i_re, *i_im;
} ports;

typedef struct {
    int first, end;
} span;

typedef struct {
    double sine, cosine;
    plant_dq source;
} rotor;

/* Add to the voltages of ports `to` what the currents into ports `from` cause. */
WIDE_VECTORS static void add_voltages(const plant *grid, const ports *at, span from, span to)
{
    const size_t stride = (size_t)plant_port_count(grid);
    double *restrict v_re = at->v_re, *restrict v_im = at->v_im;
    for (int j = from.first; j < from.end; j++) {
        const double *restrict z_re = grid->impedance_re + j * stride;
        const double *restrict z_im = grid->impedance_im + j * stride;
        const double i_re = at->i_re[j], i_im = at->i_im[j];
        for (int k = to.first; k < to.end; k++) {
            v_re[k] += z_re[k] * i_re - z_im[k] * i_im;
            v_im[k] += z_re[k] * i_im + z_im[k] * i_re;
        }
    }
}

/* The current (re + j im) / (ra + j x_source), on the machine's base. */
static plant_dq through_stator(const plant_machine *m, double re, double im)
{
    const double scale = m->online / (m->ra * m->ra + m->x_source * m->x_source);
    return (plant_dq){(re * m->ra + im * m->x_source) * scale,
                      (im * m->ra - re * m->x_source) * scale};
}

static void inject_machines(const plant *grid, const plant_machine_state *x, rotor *rotors,
                            const ports *at)
{
    for (int k = 0; k < grid->machine_count; k++) {
        const plant_machine *m = &grid->machines[k];
        const rotor r = {sin(x[k].delta), cos(x[k].delta), plant_machine_source(m, &x[k])};
        const plant_dq norton = through_stator(m, r.source.d, r.source.q);
        at->i_re[k] = m->rating_pu * (norton.d * r.sine + norton.q * r.cosine);
        at->i_im[k] = m->rating_pu * (norton.q * r.sine - norton.d * r.cosine);
        rotors[k] = r;
    }
}

/* The mean load is in the matrix. Its fluctuation is small, so it draws its current at the
 * voltage that the machines alone give. */
static void inject_loads(const plant *grid, span loads, const ports *at)
{
    for (int k = loads.first; k < loads.end; k++) {
        const plant_load *load = &grid->loads[k - loads.first];
        at->i_re[k] = -load->fluctuation * (load->g * at->v_re[k] - load->b * at->v_im[k]);
        at->i_im[k] = -load->fluctuation * (load->g * at->v_im[k] + load->b * at->v_re[k]);
    }
}

/* Solve I = conj(S / V) by substitution, keeping the converters' own voltages up to date. */
static void inject_converters(const plant *grid, const double *powers, span converters,
                              const ports *at)
{
    const size_t stride = (size_t)plant_port_count(grid);
    const double floor = CONVERTER_LOW_VOLTAGE_PU * CONVERTER_LOW_VOLTAGE_PU;
    for (int pass = 0; pass < CONVERTER_PASSES; pass++) {
        for (int j = converters.first; j < converters.end; j++) {
            const int c = j - converters.first;
            const double p = grid->converters[c].steady_pu + powers[2 * c], q = powers[2 * c + 1];
            const double v_re = at->v_re[j], v_im = at->v_im[j];
            const double scale = 1 / plant_clamp(v_re * v_re + v_im * v_im, floor, INFINITY);
            const double more_re = (p * v_re + q * v_im) * scale - at->i_re[j];
            const double more_im = (p * v_im - q * v_re) * scale - at->i_im[j];
            at->i_re[j] += more_re;
            at->i_im[j] += more_im;
            for (int k = converters.first; k < converters.end; k++) {
                const double z_re = grid->impedance_re[j * stride + k];
                const double z_im = grid->impedance_im[j * stride + k];
                at->v_re[k] += z_re * more_re - z_im * more_im;
                at->v_im[k] += z_re * more_im + z_im * more_re;
            }
        }
    }
}

static void solve_network(const plant *grid, const double *state, rotor *rotors, const ports *at)
{
    const span machines = {0, grid->machine_count};
    const span loads = {machines.end, machines.end + grid->load_count};
    const span converters = {loads.end, loads.end + grid->converter_count};
    inject_machines(grid, (const plant_machine_state *)state, rotors, at);
    add_voltages(grid, at, machines, (span){0, converters.end});
    inject_loads(grid, loads, at);
    add_voltages(grid, at, loads, converters);
    inject_converters(grid, state + plant_converter_offset(grid), converters, at);
    add_voltages(grid, at, (span){loads.first, converters.end}, machines);
}

/* Each phasor passes a lag; frequency is the rate at which the voltage turns, through another. */
static void pmu_rates(const plant *grid, const plant_machine_state *x, double v_re, double v_im,
                      double i_re, double i_im, plant_machine_state *rate)
{
    const double per_s = 1 / grid->phasor_lag_s;
    rate->pmu_v_re = (v_re - x->pmu_v_re) * per_s;
    rate->pmu_v_im = (v_im - x->pmu_v_im) * per_s;
    rate->pmu_i_re = (i_re - x->pmu_i_re) * per_s;
    rate->pmu_i_im = (i_im - x->pmu_i_im) * per_s;
    const double squared = plant_clamp(x->pmu_v_re * x->pmu_v_re + x->pmu_v_im * x->pmu_v_im,
                                       PMU_LOW_VOLTAGE_PU * PMU_LOW_VOLTAGE_PU, INFINITY);
    const double turning = (rate->pmu_v_im * x->pmu_v_re - rate->pmu_v_re * x->pmu_v_im) / squared;
    rate->pmu_rad_s = (turning - x->pmu_rad_s) / grid->frequency_lag_s;
}

static void machine_rates(const plant *grid, int k, double time_s, const plant_machine_state *x,
                          const rotor *r, const ports *at, plant_machine_state *rate)
{
    const plant_machine *m = &grid->machines[k];
    const double v_re = at->v_re[k], v_im = at->v_im[k];
    const plant_dq v = {v_re * r->sine - v_im * r->cosine, v_re * r->cosine + v_im * r->sine};
    const plant_dq i = through_stator(m, r->source.d - v.d, r->source.q - v.q);
    pmu_rates(grid, x, v_re, v_im, m->rating_pu * (i.d * r->sine + i.q * r->cosine),
              m->rating_pu * (i.q * r->sine - i.d * r->cosine), rate);
    if (!m->online)
        return;
    const plant_stator stator = {r->source, i, v, sqrt(v_re * v_re + v_im * v_im),
                                 PLANT_TURN_RAD * grid->nominal_hz};
    plant_machine_rates(m, x, time_s, &stator, rate);
    rate->delta = stator.nominal_rad_s * x->omega;
}

static void converter_rates(const plant *grid, const double *powers, double *rates)
{
    for (int c = 0; c < grid->converter_count; c++) {
        const plant_converter *converter = &grid->converters[c];
        rates[2 * c] = (converter->power_command - powers[2 * c]) / converter->lag_s;
        rates[2 * c + 1] = (converter->reactive_command - powers[2 * c + 1]) / converter->lag_s;
    }
}

/* Every rotor gets the same acceleration, so their motion against each other is left alone. */
static void regulate_frequency(const plant *grid, const double *state, double *rates)
{
    const plant_machine_state *x = (const plant_machine_state *)state;
    const int integral = plant_state_count(grid) - 1, droop = integral - 1;
    double inertia = 0, momentum = 0;
    for (int k = 0; k < grid->machine_count; k++) {
        const plant_machine *m = &grid->machines[k];
        inertia += m->online * m->h * m->rating_pu;
        momentum += m->online * m->h * m->rating_pu * x[k].omega;
    }
    const double excess = momentum / inertia - grid->aim_pu;
    const double braking = state[droop] + state[integral];
    for (int k = 0; k < grid->machine_count; k++)
        ((plant_machine_state *)rates)[k].omega -= grid->machines[k].online * braking;
    rates[droop] = (grid->droop_per_s * excess - state[droop]) / grid->droop_lag_s;
    rates[integral] = grid->integral_per_s2 * excess;
}

void plant_rates(plant *grid, double time_s, const double *state, double *rates)
{
    const int size = plant_state_count(grid), count = plant_port_count(grid);
    double *scratch = grid->work + 3 * size;
    const ports at = {scratch, scratch + count, scratch + 2 * count, scratch + 3 * count};
    rotor *rotors = (rotor *)(scratch + 4 * count);
    memset(scratch, 0, 4 * (size_t)count * sizeof *scratch);
    memset(rates, 0, (size_t)size * sizeof *rates);

    solve_network(grid, state, rotors, &at);
    for (int k = 0; k < grid->machine_count; k++)
        machine_rates(grid, k, time_s, (const plant_machine_state *)state + k, &rotors[k], &at,
                      (plant_machine_state *)rates + k);
    const int offset = plant_converter_offset(grid);
    converter_rates(grid, state + offset, rates + offset);
    regulate_frequency(grid, state, rates);
}
