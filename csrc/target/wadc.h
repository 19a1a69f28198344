/* The converter's side of wide-area damping control. SPDX-License-Identifier: Apache-2.0
 *
 * Freestanding C99: no heap, no libc, no clock, single precision. To integrate it, copy wadc.h,
 * wadc_bytes.h, wadc_registers.h and wadc.c (and wadc_serial.h and wadc_serial.c for a UART), then
 *
 *   - call wadc_init() once, with the converter's limits, and then wadc_identify();
 *   - pass each Modbus request to wadc_handle() and send back its reply;
 *   - call wadc_stage() and wadc_tick() from the control loop, and follow power_pu and reactive_pu.
 *
 * Calls on one module must not interrupt each other. Do not build with -ffast-math: the module
 * relies on comparisons with NaN being false.
 *
 * Each frame from the host carries speeds w, angles d, a level, probes and a GPS time t:
 *
 *   p = rate_limit(clip(level (K1.w + Kd.d) + probe)),   q = clip(level K2.w + reactive probe)
 *   K = K_active + (K_armed - K_active) clip((t - instant) / ramp, 0, 1)
 *
 * A frame also names, by sequence number, the gains it is meant for. Armed gains do nothing until
 * frames name them, and a module that lacks the named gains applies no feedback at all. So
 * converters that receive the same frame never run gains from different updates.
 *
 * A host takes a lease, whose terms may lower the limits. It then seals each frame, setpoint and
 * arming block with two registers in front: the low half of its number, and what CLOCK read when it
 * sent the write. While the lease lasts, only writes with the owner's fresh seal are obeyed.
 */
#ifndef WADC_H
#define WADC_H

#include <limits.h>
#include <stddef.h>
#include <stdint.h>

#if CHAR_BIT != 8
#error "The module needs 8-bit bytes. docs/firmware.md says what other parts must change."
#endif

#ifndef WADC_MAX_SITES
#define WADC_MAX_SITES 16 /* at most 27, which is what one Modbus write holds */
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* The register map. The host's driver is built from this list and the documented table is tested
 * against it. Addresses count from 0; the high word of a longer value comes first. */
enum wadc_register {
    WADC_REG_MAGIC = 0,              /* u32 r  "WADC" */
    WADC_REG_MAP_VERSION = 2,        /* u16 r  */
    WADC_REG_MAX_SITES = 3,          /* u16 r  */
    WADC_REG_POWER_LIMIT = 4,        /* f32 r  pu */
    WADC_REG_REACTIVE_LIMIT = 6,     /* f32 r  pu */
    WADC_REG_RATE_LIMIT = 8,         /* f32 r  pu/s */
    WADC_REG_SPEED_GAIN_LIMIT = 10,  /* f32 r  pu/pu */
    WADC_REG_ANGLE_GAIN_LIMIT = 12,  /* f32 r  pu/rad */
    WADC_REG_FADE_TIME = 14,         /* f32 r  s */
    WADC_REG_FLAGS = 16,             /* u16 r  enum wadc_flag */
    WADC_REG_ACTIVE_SEQUENCE = 17,   /* u16 r  0: no gains */
    WADC_REG_ARMED_SEQUENCE = 18,    /* u16 r  0: none armed */
    WADC_REG_REFUSAL = 19,           /* u16 r  enum wadc_refusal */
    WADC_REG_POWER = 20,             /* f32 r  pu, the output */
    WADC_REG_REACTIVE = 22,          /* f32 r  pu, the output */
    WADC_REG_POWER_DEMAND = 24,      /* f32 r  pu, clipped but not yet rate limited */
    WADC_REG_REACTIVE_DEMAND = 26,   /* f32 r  pu */
    WADC_REG_MAP_REVISION = 28,      /* u16 r  0: no seals, and nothing from 64 to 255 */
    WADC_REG_TIMEOUT = 32,           /* u16 rw ms without a command until the output fades */
    WADC_REG_SETPOINT_SEAL = 38,     /* u32 w  */
    WADC_REG_POWER_SETPOINT = 40,    /* f32 rw pu; written alone or with the next */
    WADC_REG_REACTIVE_SETPOINT = 42, /* f32 rw pu */
    WADC_REG_ARM_SEAL = 46,          /* u32 w  */
    WADC_REG_ARM_SEQUENCE = 48,      /* u16 rw the arming block is written whole */
    WADC_REG_ARM_REPLACES = 49,      /* u16 rw sequence of the gains to fade from */
    WADC_REG_ARM_CHECKSUM = 50,      /* u32 rw CRC-32 of the staged gains */
    WADC_REG_ARM_INSTANT = 52,       /* i64 rw us, on the frames' time scale */
    WADC_REG_ARM_RAMP = 56,          /* u32 rw us */
    WADC_REG_ARM_SITES = 58,         /* u16 rw */
    WADC_REG_REPORT_FLAGS = 64,      /* u16 r  as FLAGS */
    WADC_REG_CLOCK = 65,             /* u16 r  ms, wrapping */
    WADC_REG_REPORT_POWER = 66,      /* f32 r  as POWER */
    WADC_REG_REPORT_REACTIVE = 68,   /* f32 r  as REACTIVE */
    WADC_REG_MEASURED_POWER = 70,    /* f32 r  pu; NaN: not measured */
    WADC_REG_AVAILABLE_POWER = 72,   /* f32 r  pu */
    WADC_REG_BASE_MVA = 74,          /* f32 r  0: not stated */
    WADC_REG_SERIAL_NUMBER = 76,     /* u64 r  0: not stated */
    WADC_REG_LEASE_OWNER = 80,       /* u32 rw the lease block is written whole */
    WADC_REG_LEASE_TIMEOUT = 82,     /* u16 rw ms, in place of TIMEOUT */
    WADC_REG_LEASE_POWER = 83,       /* f32 rw pu; each reads back as it is enforced */
    WADC_REG_LEASE_REACTIVE = 85,    /* f32 rw pu */
    WADC_REG_LEASE_RATE = 87,        /* f32 rw pu/s */
    WADC_REG_RELEASE = 90,           /* u32 w  the owner's number */
    WADC_REG_FRAME_SEAL = 254,       /* u32 w  */
    WADC_REG_FRAME_TIME = 256,       /* i64 w  us; the frame is written whole */
    WADC_REG_FRAME_LEVEL = 260,      /* f32 w  0 to 1 */
    WADC_REG_FRAME_PROBE = 262,      /* f32 w  pu */
    WADC_REG_FRAME_Q_PROBE = 264,    /* f32 w  pu */
    WADC_REG_FRAME_SEQUENCE = 266,   /* u16 w  the gains to apply; 0: none */
    WADC_REG_FRAME_SIGNALS = 267,    /* f32 w  speed, angle of each site */
    WADC_REG_STAGING = 512           /* f32 rw K1, Kd, K2 of each site */
};

enum wadc_constant {
    WADC_MAP_VERSION = 1,
    WADC_MAP_REVISION = 1,
    WADC_STATUS_REGISTERS = 8, /* from WADC_REG_FLAGS: read with a command that has no seal */
    WADC_REPORT_REGISTERS = 6, /* from WADC_REG_REPORT_FLAGS: read with one that has */
    WADC_SEAL_REGISTERS = 2,
    WADC_LEASE_REGISTERS = 9,
    WADC_ARM_REGISTERS = 11,
    WADC_DEFAULT_TIMEOUT_MS = 350,
    WADC_MAX_TIMEOUT_MS = 2000,
    WADC_LEASE_MS = 3000,           /* from the owner's last write */
    WADC_LONGEST_WITHDRAWAL_S = 10, /* however low a rate a lease has set */
    WADC_MAX_PDU = 253
};

enum wadc_flag {
    WADC_FLAG_LIVE = 1,          /* a command came within the timeout */
    WADC_FLAG_REBOOTED = 2,      /* set at power-up, cleared by writing the timeout or a lease */
    WADC_FLAG_WRONG_GAINS = 4,   /* the last frame named gains that are not here */
    WADC_FLAG_SATURATED = 8,     /* the last command was clipped */
    WADC_FLAG_RATE_LIMITED = 16, /* the last tick left the power short of its target */
    WADC_FLAG_LEASED = 32,
    WADC_FLAG_TRIPPED = 64,
    WADC_FLAG_DERATED = 128,      /* less power is available than is allowed */
    WADC_FLAG_NOT_FOLLOWING = 256 /* the measured power is far from the output */
};

/* Why the last write that drew Modbus exception 3 was refused. */
enum wadc_refusal {
    WADC_REFUSED_NOTHING = 0,
    WADC_REFUSED_VALUE = 1,     /* not finite, or out of range */
    WADC_REFUSED_OLD_FRAME = 2, /* its time is before the last frame's, or has stood still */
    WADC_REFUSED_CHECKSUM = 3,
    WADC_REFUSED_GAIN_LIMIT = 4,
    WADC_REFUSED_SEQUENCE = 5,
    WADC_REFUSED_OWNER = 6, /* the writer does not hold the lease, or cannot have it */
    WADC_REFUSED_STALE = 7  /* its seal is further from CLOCK than the timeout */
};

/* Set by the integrator. Nothing on the link can raise them. */
typedef struct {
    float power_pu;
    float reactive_pu;
    float rate_pu_per_s;
    float speed_gain; /* the largest |K1| and |K2| */
    float angle_gain; /* the largest |Kd| */
    float fade_s;     /* how long the output takes to go to zero, and to come back */
} wadc_limits;

typedef struct {
    float gain[WADC_MAX_SITES][3]; /* K1, Kd, K2 */
    uint16_t sequence;
    uint16_t sites;
} wadc_bank;

/* The caller owns the memory. It holds no pointers, so a copy is a working module. */
typedef struct {
    float power_pu; /* the outputs, into the grid; all other fields are private */
    float reactive_pu;

    wadc_limits limits;
    wadc_limits allowed; /* as the lease has lowered them */
    wadc_bank active;
    wadc_bank armed;
    uint64_t frame_time_us;
    float demand_pu[2];
    float fade_from_pu[2];
    float fade_left_s;
    float command_age_s;
    float frame_level;
    float lease_age_s;
    float clock_rest_ms;
    float available_pu;
    float measured_pu;
    float mean_products[3];
    float astray_s;
    float base_mva;
    uint64_t serial_number;
    uint32_t owner; /* the last one; 0 after a write with no seal */
    uint16_t lease_timeout_ms;
    uint16_t clock_ms;
    uint16_t timeout_ms;
    uint16_t flags;
    uint16_t refusal;
    uint8_t framed;
    uint8_t setpoint[8];
    uint8_t arming[2 * WADC_ARM_REGISTERS];
    uint8_t staging[WADC_MAX_SITES][12];
} wadc_module;

/* Power up: no gains, no output. Returns 0, or -1 if a limit is negative or not finite or the rate
 * is zero; the module then answers requests but stays silent. */
int wadc_init(wadc_module *module, const wadc_limits *limits);

/* Say which device this is, by a number that no other has, and the MVA that 1 pu stands for. */
void wadc_identify(wadc_module *module, uint64_t serial_number, float base_mva);

/* Say how the power stage is, whenever that may have changed. The outputs are kept within
 * `available_pu`, which is 0 while it is tripped. `measured_pu` is the active power that it gives
 * beyond its other references, or NaN. A port that never calls this is taken to be sound. */
void wadc_stage(wadc_module *module, float available_pu, float measured_pu);

/* Advance the module's timers and move its outputs. */
void wadc_tick(wadc_module *module, float elapsed_s);

/* Serve one Modbus PDU (functions 3, 4, 6, 16 and 23). `reply` has room for WADC_MAX_PDU bytes and
 * does not overlap `request`. Returns the reply's size, which is 0 only for an empty request. */
size_t wadc_handle(wadc_module *module, const uint8_t *request, size_t size, uint8_t *reply);

#ifdef __cplusplus
}
#endif

#endif
