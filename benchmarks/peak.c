/* Prints the 8-bit multiply-adds a second of one x86 core that does nothing else: no loads, and no sum waits for another. */

#include <stdio.h>
#include <string.h>
#include <time.h>

#define TWELVE(STEP) STEP(0) STEP(1) STEP(2) STEP(3) STEP(4) STEP(5) STEP(6) STEP(7) STEP(8) STEP(9) STEP(10) STEP(11)
#define AVX2(N) "vpmaddubsw %ymm14, %ymm15, %ymm13; vpaddw %ymm13, %ymm" #N ", %ymm" #N ";"
#define VNNI(N) "vpdpbusd %zmm14, %zmm15, %zmm" #N ";"

enum { ROUNDS = 200000000 };

int main(int count, char **words) {
    int is_vnni = count > 1 && !strcmp(words[1], "avx512vnni");
    clock_t start = clock();
    for (long round = 0; is_vnni && round < ROUNDS; round++) __asm__ volatile(TWELVE(VNNI));
    for (long round = 0; !is_vnni && round < ROUNDS; round++) __asm__ volatile(TWELVE(AVX2));
    printf("%g\n", 12.0 * (is_vnni ? 64 : 32) * ROUNDS * CLOCKS_PER_SEC / (double)(clock() - start));
    return 0;
}
