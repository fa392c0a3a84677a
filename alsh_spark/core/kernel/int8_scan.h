/* The 8-bit scan: which pairs of a few users and a cell's items have an integer product that reaches the user's limit. */

#ifndef ALSH_INT8_SCAN_H
#define ALSH_INT8_SCAN_H

#include <stddef.h>
#include <stdint.h>

enum { TILE_USERS = 6, BLOCK_ITEMS = 16, QUAD = 4, QUAD_BYTES = BLOCK_ITEMS * QUAD, ITEM_OFFSET = 64 };
#define EACH_USER(STEP) STEP(0) STEP(1) STEP(2) STEP(3) STEP(4) STEP(5)

/* Items stand in blocks of 16, as [quad of dimensions][item][4], each entry plus ITEM_OFFSET.
 * Entries are within 63 for items and 127 for users, and no vector is longer than 181. So no pair of
 * products saturates, and every partial sum fits 16 bits. Other values give wrong sums, and nothing worse. */
struct tile {
    const uint8_t *items;
    size_t blocks, block_bytes, quads;
    const int8_t *users[TILE_USERS];
    uint32_t starts[TILE_USERS]; /* From `start_of`. */
    int32_t limits[TILE_USERS];  /* Above INT32_MIN. */
};

struct back_end {
    const char *name;
    /* Writes item * 8 + user for each pair that passes, and returns how many. `hits` has room for all pairs. */
    size_t (*int8_scan)(const struct tile *tile, uint32_t *hits);
    float (*dot)(const float *left, const float *right, size_t length);
};

/* The back ends that this processor can run and that pass a check against the plain loop, the fastest first.
 * A null name ends the list. The first call makes the list, and must not run beside another. */
const struct back_end *back_ends(void);

/* The back end of int8_dot.c, where the compiler can build it. */
#if defined(__x86_64__) && (__GNUC__ >= 9 || __clang_major__ >= 9)
#define INT8_DOT_NAME "avx512vnni"
#elif defined(__aarch64__) && (defined(__ARM_FEATURE_DOTPROD) || (defined(__linux__) && __GNUC__ >= 9))
#define INT8_DOT_NAME "sdot"
#endif
int has_int8_dot(void);
size_t int8_scan_dot(const struct tile *tile, uint32_t *hits);

/* What cancels ITEM_OFFSET in a user's two 16-bit sums, of the first and the second half of each quad. */
uint32_t start_of(const int8_t *user, size_t quads);

#endif
