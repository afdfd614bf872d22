/* Firmware as a user wrote it against this release. It uses every public name of the header. */
#include "controller.h"

#include <math.h>

static controller_state state;

int main(void) {
    controller_input input = {0};
    controller_real command[CONTROLLER_ACTUATORS];
    controller_init(&state);
    input.measurement[CONTROLLER_SENSORS - 1] = (controller_real)NAN;
    input.reference = 0;
    input.disturbance = 0;
    input.active = true;
    input.frozen = false;
    controller_step(&state, &input, command);
    controller_reset_adaptation(&state);
    if (state.faults != CONTROLLER_FAULT_INPUT) return 1;
    state.faults = 0;
    if (CONTROLLER_FAULT_INPUT != 1u || CONTROLLER_FAULT_OVERFLOW != 2u) return 2;
    if (fabs((double)CONTROLLER_SAMPLE_TIME - 0.0025) > 1e-9) return 3;
    return controller_selftest();
}
