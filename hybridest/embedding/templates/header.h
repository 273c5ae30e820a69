/* Written by `hybridest export`. Link with lib$name.a and libm. */
#ifndef ${NAME}_HYBRIDEST_H
#define ${NAME}_HYBRIDEST_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The memory is the caller's, aligned to 64 bytes. It points into itself, so it cannot be moved. */
#define ${NAME}_SIZE $size
#define ${NAME}_LAG $lag

$lists
/* Bits of what an update returns. Zero is a sample that came too late, or whose time is not finite. */
#define ${NAME}_ACCEPTED $ACCEPTED
#define ${NAME}_HAS_SMOOTHED $HAS_SMOOTHED
#define ${NAME}_HAS_EVENTS $HAS_EVENT
#define ${NAME}_WAITING $WAITING /* accepted, but not yet used: the next stamp must confirm its own */

#define ${NAME}_KEEP_MODE ($KEEP_MODE)

/* MISFITS is many wild readings. NOISIER and CLEANER are errors far from the size in the model.
   DISTURBED is a run of readings that do not fit, too short to show in those. */
enum { $faults };

typedef struct {
    double t;
    int64_t mode; /* the likeliest of the model's own */
    double probability[${NAME}_MODES];
    double state[${NAME}_STATES];
    double std[${NAME}_STATES];
} ${name}_estimate;

typedef struct {
    double t;
    int64_t from_mode, to_mode;
    int64_t reset; /* whether the state jumped */
    double jump[${NAME}_COORDINATES]; /* and by how much */
} ${name}_event;

size_t ${name}_size(void);
/* Begins a stream. Until its first sample, every estimate is NaN and its mode is -1. */
void ${name}_init(void *memory);
/* Takes ${NAME}_VALUES numbers at t seconds. NaN is missing, and so is everything with NULL. */
int ${name}_update(void *memory, double t, const double *values);

/* These point into the memory, and the next update changes what is there. */
const double *${name}_now(const void *memory); /* the states of the latest estimate */
const ${name}_estimate *${name}_latest(const void *memory);
const ${name}_estimate *${name}_smoothed(const void *memory); /* new on ${NAME}_HAS_SMOOTHED */
int ${name}_event_count(const void *memory); /* that the last update settled */
const ${name}_event *${name}_events(const void *memory);

/* With the inputs held. NULL before the first sample, for a time before the latest, and for one
   over $FURTHEST_FORECAST usual intervals after it. */
const ${name}_estimate *${name}_predict(void *memory, double t);

int ${name}_healthy(void *memory);
const int64_t *${name}_faults(void *memory); /* by value: ${NAME}_SOUND, or what is wrong with it */

/* Both act from the latest sample on, and show in the next update or prediction. They return 0,
   and change nothing, if a number is out of its range. */
int ${name}_set_parameter(void *memory, int parameter, double value);
/* `state` is by state and `std` by coordinate. NaN keeps one as it is, and NULL keeps all. An
   infinite std forgets. A rotation is set by its whole quaternion. Outputs are ignored. */
int ${name}_reset(void *memory, const double *state, const double *std, int mode);

#ifdef __cplusplus
}
#endif
#endif
