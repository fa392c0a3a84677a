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

/* `TopK` of topk.py, with what each user may not get. A pointer to a rule is null where there is no such rule. */
struct lists {
    size_t k, items, quota;
    int may_repeat;
    int64_t *keys;
    float *thresholds;
    const int64_t *seen_offsets, *seen_pairs;
    const uint64_t *user_masks, *item_masks;
    struct ragged user_groups, item_groups; /* Only where several groups share a bit of the masks. */
    const int64_t *categories;
    const uint8_t *barred;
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
