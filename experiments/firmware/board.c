/* Runs an exported self-test on QEMU's MPS2 AN386 board, and measures its steps. */
#include "controller.h"

#include <stdio.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define CPACR REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_VALUE REGISTER(0xE000E018)
#define SYSTICK_MASK 0xFFFFFFu
/* With `-icount shift=6` an instruction takes longer than a tick of the 25 MHz timer. */
#define NANOSECONDS_AN_INSTRUCTION 64
#define NANOSECONDS_A_TICK 40
#define STACK_TOP 0x20400000u
#define PAINTED_WORDS 4096
#define PAINT 0xA5A5A5A5u
#define SYS_WRITE0 0x04
#define SYS_EXIT 0x18
#define APPLICATION_EXIT 0x20026

static unsigned long most_ticks, most_control_ticks, most_stack;

static void semihost(uint32_t operation, const void *argument) {
    register uint32_t r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

/* The linker sends the self-test's calls here. */
void __real_controller_step(controller_state *, const controller_input *, controller_real *);
void __wrap_controller_step(controller_state *state, const controller_input *input,
                            controller_real *command) {
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int i = 1; i <= PAINTED_WORDS; i++) top[-i] = PAINT;
    const uint32_t before = SYSTICK_VALUE;
    __real_controller_step(state, input, command);
    const unsigned long ticks = (before - SYSTICK_VALUE) & SYSTICK_MASK;
    int words = PAINTED_WORDS;
    while (top[-words] == PAINT) words--;
    if (ticks > most_ticks) most_ticks = ticks;
    if (state->phase == CONTROLLER_PHASE_WATCHING && ticks > most_control_ticks)
        most_control_ticks = ticks;
    if (4ul * words > most_stack) most_stack = 4ul * words;
}

static void reset(void) {
    char line[64];
    CPACR |= 0xFu << 20; /* switches the FPU on */
    __asm__ volatile("dsb; isb" ::: "memory");
    SYSTICK_RELOAD = SYSTICK_MASK;
    SYSTICK_CONTROL = 5; /* runs from the processor's clock */
    const int wrong = controller_selftest();
    snprintf(line, sizeof line, "%d %lu %lu %lu %lu\n", wrong,
             most_ticks * NANOSECONDS_A_TICK / NANOSECONDS_AN_INSTRUCTION,
             most_control_ticks * NANOSECONDS_A_TICK / NANOSECONDS_AN_INSTRUCTION,
             (unsigned long)sizeof(controller_state), most_stack);
    semihost(SYS_WRITE0, line);
    semihost(SYS_EXIT, (const void *)APPLICATION_EXIT);
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))STACK_TOP, reset};
