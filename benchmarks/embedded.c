/* Takes rows of doubles on its input, and gives the microseconds of each step. */
#include <stdio.h>
#include <time.h>

#include "it.h"

static _Alignas(64) unsigned char memory[IT_SIZE];

int main(void) {
    double row[1 + IT_VALUES];
    it_init(memory);
    while (fread(row, sizeof row, 1, stdin)) {
        struct timespec start, end;
        clock_gettime(CLOCK_MONOTONIC, &start);
        it_update(memory, row[0], row + 1);
        it_healthy(memory);
        clock_gettime(CLOCK_MONOTONIC, &end);
        double taken = (end.tv_sec - start.tv_sec) * 1e6 + (end.tv_nsec - start.tv_nsec) / 1e3;
        fwrite(&taken, sizeof taken, 1, stdout);
    }
}
