/* Prints the step and the plan of each packet on standard input, given as one line of hexadecimal.
 *
 *     cc -std=c99 -o decode decode.c sppc_packed.c
 *     ./decode SIZE STEP_BITS
 */
#include <stdio.h>
#include <stdlib.h>

#include "sppc_packed.h"

enum { MAX_SIZE = 512, MAX_BYTES = 9 * MAX_SIZE + 10 };

int main(int argc, char **argv) {
    static char line[4 * MAX_BYTES];
    static uint8_t packet[sizeof line];
    static double plan[MAX_SIZE];
    int size = argc == 3 ? atoi(argv[1]) : 0, step_bits = argc == 3 ? atoi(argv[2]) : 0;
    if (size < 1 || size > MAX_SIZE || step_bits < 4 || step_bits > 32) {
        fputs("usage: decode SIZE STEP_BITS, with SIZE from 1 to 512 and STEP_BITS from 4 to 32\n", stderr);
        return 2;
    }
    while (fgets(line, sizeof line, stdin)) {
        size_t length = 0;
        uint32_t step;
        int used;
        for (const char *at = line; sscanf(at, "%2hhx%n", &packet[length], &used) == 1; at += used) length++;
        if (!sppc_decode(packet, length, (unsigned)step_bits, (uint32_t)size, &step, plan)) {
            puts("invalid");
            continue;
        }
        printf("%lu", (unsigned long)step);
        for (int i = 0; i < size; i++) printf(" %.17g", plan[i]);
        putchar('\n');
    }
    return 0;
}
