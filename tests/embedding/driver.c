/* Carries out a command a line, and prints a line of numbers for each. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "it.h"

static void take(double *numbers, int count) {
    for (int k = 0; k < count; k++)
        if (scanf("%lf", numbers + k) != 1) exit(2);
}

static void show(const double *numbers, int count) {
    for (int k = 0; k < count; k++) printf(" %.17g", numbers[k]);
}

static void show_estimate(const it_estimate *estimate) {
    printf(" %.17g %d", estimate->t, (int)estimate->mode);
    show(estimate->probability, IT_MODES);
    show(estimate->state, IT_STATES);
    show(estimate->std, IT_STATES);
}

int main(void) {
    unsigned char *memory = aligned_alloc(64, IT_SIZE + 64), *other = aligned_alloc(64, IT_SIZE);
    double number[2], values[IT_VALUES], state[IT_STATES], std[IT_COORDINATES];
    char command;
    memset(memory, 0xA5, IT_SIZE + 64);
    it_init(memory);
    it_init(other);
    while (scanf(" %c", &command) == 1) {
        take(number, command == 's' ? 2 : 1);
        if (command == 'u') {
            take(values, IT_VALUES);
            int outcome = it_update(memory, number[0], values);
            it_update(other, 2 * number[0], NULL); /* which must leave the first alone */
            printf("%d %d %d", outcome, it_healthy(memory), it_event_count(memory));
            if (it_now(memory) != it_latest(memory)->state) return 3;
            show_estimate(it_latest(memory));
            if (outcome & IT_HAS_SMOOTHED) show_estimate(it_smoothed(memory));
            for (int k = 0; k < it_event_count(memory); k++) {
                const it_event *event = it_events(memory) + k;
                printf(" %.17g %d %d %d", event->t, (int)event->from_mode, (int)event->to_mode,
                       (int)event->reset);
                show(event->jump, IT_COORDINATES);
            }
        } else if (command == 'p') {
            const it_estimate *forecast = it_predict(memory, number[0]);
            printf("%d", forecast != NULL);
            if (forecast) show_estimate(forecast);
        } else if (command == 's') {
            printf("%d", it_set_parameter(memory, (int)number[0], number[1]));
        } else if (command == 'r') {
            take(state, IT_STATES);
            take(std, IT_COORDINATES);
            printf("%d", it_reset(memory, state, std, (int)number[0]));
        } else {
            for (int k = 0; k < IT_VALUES; k++) printf(" %d", (int)it_faults(memory)[k]);
        }
        printf("\n");
    }
    for (int k = 0; k < 64; k++)
        if (memory[IT_SIZE + k] != 0xA5) return 4;
    return it_size() != IT_SIZE;
}
