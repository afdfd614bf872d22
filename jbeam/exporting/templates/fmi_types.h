/* The types that fmu.c.j2 needs, laid out as FMI 2.0's "default" platform has them.
 *
 * jbeam compiles a unit's binary with this file in the place of fmi2Functions.h. It is never
 * shipped. It adds no prefix, because a shared library's functions have their plain names.
 */
#include <stddef.h>

#define fmi2Version "2.0"
#define fmi2TypesPlatform "default"

typedef double fmi2Real;
typedef int fmi2Integer, fmi2Boolean;
typedef unsigned fmi2ValueReference;
typedef char fmi2Byte;
typedef const char *fmi2String;
typedef void *fmi2Component, *fmi2ComponentEnvironment, *fmi2FMUstate;

typedef enum { fmi2OK = 0, fmi2Warning = 1, fmi2Discard = 2, fmi2Error = 3 } fmi2Status;
typedef enum { fmi2CoSimulation = 1 } fmi2Type;
typedef enum { fmi2LastSuccessfulTime = 2, fmi2Terminated = 3 } fmi2StatusKind;

typedef struct {
    void (*logger)(fmi2ComponentEnvironment, fmi2String, fmi2Status, fmi2String, fmi2String, ...);
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(fmi2ComponentEnvironment, fmi2Status);
    fmi2ComponentEnvironment componentEnvironment;
} fmi2CallbackFunctions;
