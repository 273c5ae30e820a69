/* Reads a time and the model's values from each line of its input, and prints the estimate. */
#include <stdio.h>

#include "$name.h"

static _Alignas(64) unsigned char memory[${NAME}_SIZE];

static int refuse(void) {
    fputs("each line needs a time and then every value, as numbers; nan is missing\n", stderr);
    return 1;
}

int main(void) {
    const char *modes[] = ${NAME}_MODE_NAMES;
    double t, values[${NAME}_VALUES];

    ${name}_init(memory);
    while (scanf(" %lf", &t) == 1) {
        for (int k = 0; k < ${NAME}_VALUES; k++)
            if (scanf("%*[ ,\t]%lf", &values[k]) != 1) return refuse();
        ${name}_update(memory, t, values);

        const ${name}_estimate *now = ${name}_latest(memory);
        if (now->mode < 0) continue;
        printf("%.6f %s %s", now->t, ${name}_healthy(memory) ? "healthy" : "unhealthy", modes[now->mode]);
        for (int k = 0; k < ${NAME}_STATES; k++) printf(" %.9g", now->state[k]);
        printf("\n");
    }
    return feof(stdin) ? 0 : refuse();
}
