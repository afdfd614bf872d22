/* Calls an exported controller directly. It reads a row of inputs for each sample, and writes a row
 * of outputs, both in the order of test_fmu.py. */
#include "controller.h"

#include <stdio.h>

enum { ACTIVE = CONTROLLER_SENSORS, FROZEN, REFERENCE, DISTURBANCE, RESET, INPUTS };
enum { PHASE = CONTROLLER_ACTUATORS, FAULTS, OUTPUTS };

int main(void) {
    static controller_state state;
    double in[INPUTS], out[OUTPUTS];
    controller_init(&state);
    while (fread(in, sizeof in, 1, stdin) == 1) {
        controller_input input = {0};
        controller_real command[CONTROLLER_ACTUATORS];
        for (int s = 0; s < CONTROLLER_SENSORS; s++) input.measurement[s] = (controller_real)in[s];
        input.active = in[ACTIVE] > 0;
        input.frozen = in[FROZEN] > 0;
        input.reference = (controller_real)in[REFERENCE];
        input.disturbance = (controller_real)in[DISTURBANCE];
        if (in[RESET] > 0) controller_reset_adaptation(&state);
        controller_step(&state, &input, command);
        for (int a = 0; a < CONTROLLER_ACTUATORS; a++) out[a] = (double)command[a];
        out[PHASE] = state.phase;
        out[FAULTS] = state.faults;
        state.faults = 0;
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
