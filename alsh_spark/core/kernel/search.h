/* The two inner loops of the search, on buffers whose sizes module.c has checked. */

#ifndef ALSH_SEARCH_H
#define ALSH_SEARCH_H

#include "int8_scan.h"

/* One sorted list of numbers for each row, as `Ragged` of arrays.py. The offsets are checked where they are used. */
struct ragged {
    const int64_t *offsets;
    const int32_t *values;
    size_t size;
};

/* `Test` of filters.py, with the arrays that each test takes. Those from UNLISTED on wait until an item has its score. */
enum test {
    UNMARKED,       /* A bool for each item. */
    IN_RANGE,       /* Two int32 for each user, its first rank and the end, and an int32 rank for each item, which is -1 for none. */
    SHARES_A_GROUP, /* A uint64 mask on each side, and both lists too if several groups share a bit. */
    UNLISTED,       /* The users' lists of items. */
    AT_MOST,        /* A float ceiling for each user. */
    ABOVE_FLOOR,    /* Two doubles for each user, which scale and shift its scores, and a float floor for each item. */
};

enum { MOST_FILTERS = 32 };

/* `KernelFilter` of filters.py. */
struct filter {
    enum test test;
    int is_negated;
    const void *of_users, *of_items;
    struct ragged user_lists, item_lists;
};

struct filters {
    size_t count;
    struct filter each[MOST_FILTERS];
};

/* `KernelLists` of scoring.py. `categories` is null where there is no quota. */
struct lists {
    size_t k, items, quota;
    int may_repeat;
    int64_t *keys;
    float *thresholds;
    const int64_t *categories;
    struct filters before_scoring, after_scoring;
};

/* The columns of the two matrices of terms, as codes.py describes them. */
struct terms {
    float reach, step, tail, slack;
};

/* Cell c has `sizes[c]` items from `members[starts[c]]` on. Probe p brings user `probe_users[p]`, which is a place in
 * `rows`, to cell `probe_cells[p]`, whose mean has the score `probe_products[p]`. */
struct scan {
    size_t dimensions, cells, visitors, probes, stored_quads, quads, largest_cell;
    const float *item_vectors, *user_vectors, *probe_products;
    const int64_t *rows, *starts, *sizes, *block_offsets;
    const int32_t *members, *probe_users, *probe_cells;
    const uint8_t *item_codes;
    const int8_t *user_codes;
    const struct terms *cell_terms, *user_terms;
};

/* Puts the (users, items) scores that reach their thresholds into the lists. */
void offer(const struct lists *lists, const float *scores, const int64_t *rows, size_t users, const int32_t *items, size_t count);

/* Scans each probed cell for its users. Returns the number of pairs that met, or -1 for want of memory. */
int64_t scan(const struct back_end *back_end, const struct lists *lists, const struct scan *work);

#endif
