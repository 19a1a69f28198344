/* Where things lie in the state vector and among the ports. Private to the emulator. */
#ifndef PLANT_SIZES_H
#define PLANT_SIZES_H

#include "plant.h"

#define PLANT_TURN_RAD 6.283185307179586

static inline int plant_converter_offset(const plant *grid)
{
    return grid->machine_count * (int)(sizeof(plant_machine_state) / sizeof(double));
}

static inline int plant_state_count(const plant *grid)
{
    return plant_converter_offset(grid) + 2 * grid->converter_count + 2;
}

static inline int plant_port_count(const plant *grid)
{
    return grid->machine_count + grid->load_count + grid->converter_count;
}

#endif
