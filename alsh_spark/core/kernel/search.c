#include "search.h"

#include <float.h>
#include <stdlib.h>
#include <string.h>

#ifdef __GNUC__
#define PREFETCH(ADDRESS) __builtin_prefetch(ADDRESS)
#else
#define PREFETCH(ADDRESS)
#endif

enum { NO_SUM = 1 << 20 }; /* Beyond every integer product. */
enum { SHORT_LIST = 32, FIRST_STRETCH = 2, FLOATS_PER_LINE = 16 };

/* A float's bits as an integer that sorts as the float does, and back. */
static int32_t flipped(int32_t bits) { return bits < 0 ? bits ^ INT32_MAX : bits; }

struct span {
    const int32_t *values;
    size_t count;
};

static struct span row_of(const struct ragged *lists, size_t row) {
    uint64_t start = (uint64_t)lists->offsets[row], end = (uint64_t)lists->offsets[row + 1];
    return start <= end && end <= lists->size ? (struct span){lists->values + start, end - start} : (struct span){NULL, 0};
}

static int holds(struct span sorted, int32_t value) {
    const int32_t *values = sorted.values;
    for (size_t count = sorted.count; count > 1; count -= count / 2) values += values[count / 2] <= value ? count / 2 : 0;
    return sorted.count && *values == value;
}

/* Whether two sorted lists share a value. Each value of the shorter one is looked up in the longer. */
static int overlap(struct span few, struct span many) {
    if (few.count > many.count) return overlap(many, few);
    for (size_t at = 0; at < few.count; at++)
        if (holds(many, few.values[at])) return 1;
    return 0;
}

static inline int passes(const struct filter *filter, size_t row, int32_t item, float score) {
    switch (filter->test) {
    case UNMARKED:
        return !((const uint8_t *)filter->of_items)[item];
    case IN_RANGE: {
        const int32_t *range = (const int32_t *)filter->of_users + 2 * row, rank = ((const int32_t *)filter->of_items)[item];
        return (rank >= 0) & (((range[0] <= rank) & (rank < range[1])) != filter->is_negated);
    }
    case SHARES_A_GROUP: {
        int shares = (((const uint64_t *)filter->of_users)[row] & ((const uint64_t *)filter->of_items)[item]) != 0;
        if (filter->user_lists.offsets && shares) shares = overlap(row_of(&filter->user_lists, row), row_of(&filter->item_lists, (size_t)item));
        return shares != filter->is_negated;
    }
    case UNLISTED:
        return !holds(row_of(&filter->user_lists, row), item);
    case AT_MOST:
        return score <= ((const float *)filter->of_users)[row];
    case ABOVE_FLOOR: {
        const double *units = (const double *)filter->of_users + 2 * row;
        return score * units[0] + units[1] > ((const float *)filter->of_items)[item];
    }
    }
    return 0;
}

static inline int pass_all(const struct filters *filters, int64_t row, int32_t item, float score) {
    for (size_t at = 0; at < filters->count; at++)
        if (!passes(filters->each + at, (size_t)row, item, score)) return 0;
    return 1;
}

/* The place that a new item takes over: the last of its category if that is full, and else the list's last. */
static size_t place_to_free(const struct lists *lists, const int64_t *keys, int32_t item) {
    for (size_t place = 0, held = 0; lists->categories && place < lists->k; place++) {
        uint32_t other = (uint32_t)keys[place];
        if (other < lists->items && lists->categories[other] == lists->categories[item] && ++held == lists->quota) return place;
    }
    return lists->k - 1;
}

static void insert(const struct lists *lists, int64_t row, int32_t item, float score) {
    int64_t *keys = lists->keys + (size_t)row * lists->k;
    int32_t bits;
    float negated = 0.0f - score;
    memcpy(&bits, &negated, sizeof bits);
    int64_t key = (int64_t)flipped(bits) * ((int64_t)1 << 32) + item;
    size_t at = place_to_free(lists, keys, item);
    if (key >= keys[at] || !pass_all(&lists->after_scoring, row, item, score)) return;
    if (lists->may_repeat) {
        int is_held = 0;
        for (size_t place = 0; place < lists->k; place++) is_held |= (uint32_t)keys[place] == (uint32_t)item;
        if (is_held) return;
    }
    /* In a long list, a binary search and one block move beat moving the keys one by one. */
    if (at > SHORT_LIST) {
        size_t place = 0;
        for (size_t count = at + 1; count > 1; count -= count / 2) place += keys[place + count / 2 - 1] < key ? count / 2 : 0;
        memmove(keys + place + 1, keys + place, (at - place) * sizeof *keys);
        at = place;
    }
    for (; at && keys[at - 1] > key; at--) keys[at] = keys[at - 1];
    keys[at] = key;
    bits = flipped((int32_t)(keys[lists->k - 1] >> 32));
    memcpy(&negated, &bits, sizeof bits);
    lists->thresholds[row] = 0.0f - negated;
}

void offer(const struct lists *lists, const float *scores, const int64_t *rows, size_t users, const int32_t *items, size_t count) {
    for (size_t user = 0; user < users; user++, scores += count) {
        int64_t row = rows[user];
        if (user + 4 < users) PREFETCH(lists->keys + (size_t)rows[user + 4] * lists->k);
        for (size_t start = 0; start < count; start += 32) {
            size_t width = count - start < 32 ? count - start : 32, passed = 0;
            float threshold = lists->thresholds[row];
            int any = width < 32;
            if (!any)
                for (size_t at = 0; at < 32; at++) any |= scores[start + at] >= threshold;
            if (!any) continue;
            /* Gathered first, since a branch on each score would often be mispredicted. */
            size_t places[32];
            for (size_t at = start; at < start + width; at++) {
                places[passed] = at;
                passed += scores[at] >= threshold;
            }
            for (size_t at = 0; at < passed; at++)
                if (scores[places[at]] >= lists->thresholds[row] && pass_all(&lists->before_scoring, row, items[places[at]], 0))
                    insert(lists, row, items[places[at]], scores[places[at]]);
        }
    }
}

struct visit {
    uint32_t user;
    float product;
};

struct scratch {
    float *thresholds; /* Of the visitors, side by side. */
    uint32_t *starts, *hits;
};

/* The integer product below which an item is passed over, by the test that codes.py describes. */
static int32_t limit_of(float threshold, float product, const struct terms *user, const struct terms *cell) {
    double gap = (double)threshold - product - (double)user->tail * cell->tail;
    double limit = gap / ((double)user->step * cell->step) - user->slack - cell->slack;
    return limit >= NO_SUM ? NO_SUM : limit > -NO_SUM ? (int32_t)(limit + NO_SUM) - NO_SUM : -NO_SUM;
}

/* Gives a true score to each pair that has passed the 8-bit scan of these `count` items. */
static void rescore(const struct back_end *back_end, const struct lists *lists, const struct scan *work, const struct scratch *scratch,
                    const struct visit *visits, size_t users, const int32_t *items, size_t count, size_t hits) {
    size_t length = work->dimensions;
    for (size_t at = 0; at < hits; at++) {
        size_t place = scratch->hits[at] / 8, slot = scratch->hits[at] % 8;
        size_t later = at + 1 < hits ? scratch->hits[at + 1] / 8 : count;
        /* An item's vector is seldom in the cache, so the next one is fetched while this one is scored. */
        for (size_t column = 0; later < count && column < length; column += FLOATS_PER_LINE)
            PREFETCH(work->item_vectors + (size_t)items[later] * length + column);
        if (place >= count || slot >= users) continue;
        int64_t row = work->rows[visits[slot].user];
        if (!pass_all(&lists->before_scoring, row, items[place], 0)) continue;
        float score = back_end->dot(work->user_vectors + (size_t)row * length, work->item_vectors + (size_t)items[place] * length, length);
        if (score < scratch->thresholds[visits[slot].user]) continue;
        insert(lists, row, items[place], score);
        scratch->thresholds[visits[slot].user] = lists->thresholds[row];
    }
}

/* Scans one cell for a few users. Their limits rise between stretches of items and stay put within one, so the lists do
 * not depend on the order of the hits. While a list has room, every item is a hit, so the stretches then start short. */
static void scan_cell(const struct back_end *back_end, const struct lists *lists, const struct scan *work, const struct scratch *scratch,
                      size_t cell, const struct visit *visits, size_t users) {
    size_t size = (size_t)work->sizes[cell], blocks = (size + BLOCK_ITEMS - 1) / BLOCK_ITEMS, stretch = blocks;
    struct tile tile = {.quads = work->quads, .block_bytes = work->stored_quads * QUAD_BYTES};
    for (size_t slot = 0; slot < TILE_USERS; slot++) {
        size_t user = visits[slot < users ? slot : 0].user;
        tile.users[slot] = work->user_codes + user * work->quads * QUAD;
        tile.starts[slot] = scratch->starts[user];
        tile.limits[slot] = NO_SUM;
        if (scratch->thresholds[user] == -FLT_MAX) stretch = FIRST_STRETCH;
    }
    for (size_t block = 0; block < blocks; block += stretch, stretch = block) {
        for (size_t slot = 0; slot < users; slot++)
            tile.limits[slot] = limit_of(scratch->thresholds[visits[slot].user], visits[slot].product, work->user_terms + visits[slot].user,
                                         work->cell_terms + cell);
        tile.blocks = blocks - block < stretch ? blocks - block : stretch;
        tile.items = work->item_codes + ((size_t)work->block_offsets[cell] + block) * tile.block_bytes;
        size_t first = block * BLOCK_ITEMS, hits = back_end->int8_scan(&tile, scratch->hits);
        rescore(back_end, lists, work, scratch, visits, users, work->members + work->starts[cell] + first, size - first, hits);
    }
}

/* Sorts the probes by cell. Those of cell c then end at `visits[ends[c]]`. */
static void group_by_cell(const struct scan *work, size_t *ends, struct visit *visits) {
    for (size_t probe = 0; probe < work->probes; probe++) ends[work->probe_cells[probe] + 1]++;
    for (size_t cell = 0; cell < work->cells; cell++) ends[cell + 1] += ends[cell];
    for (size_t probe = 0; probe < work->probes; probe++)
        visits[ends[work->probe_cells[probe]]++] = (struct visit){(uint32_t)work->probe_users[probe], work->probe_products[probe]};
}

/* Moves to the front the visits for which the cell's reach can still beat the user's threshold, and counts them. */
static size_t keep_within_reach(const struct scan *work, const float *thresholds, size_t cell, struct visit *visits, size_t count) {
    size_t kept = 0;
    for (size_t at = 0; at < count; at++) {
        struct visit visit = visits[kept] = visits[at];
        kept += !(visit.product + work->cell_terms[cell].reach * work->user_terms[visit.user].reach < thresholds[visit.user]);
    }
    return kept;
}

int64_t scan(const struct back_end *back_end, const struct lists *lists, const struct scan *work) {
    size_t most_hits = (work->largest_cell + BLOCK_ITEMS) * TILE_USERS, *ends = calloc(work->cells + 1, sizeof *ends);
    struct visit *visits = malloc((work->probes + 1) * sizeof *visits);
    struct scratch scratch = {calloc(work->visitors + 1, sizeof(float)), calloc(work->visitors + most_hits, sizeof(uint32_t)), NULL};
    int64_t pairs = -1;
    if (ends && visits && scratch.thresholds && scratch.starts) {
        pairs = 0;
        scratch.hits = scratch.starts + work->visitors;
        for (size_t user = 0; user < work->visitors; user++) {
            scratch.thresholds[user] = lists->thresholds[work->rows[user]];
            scratch.starts[user] = start_of(work->user_codes + user * work->quads * QUAD, work->quads);
        }
        group_by_cell(work, ends, visits);
        for (size_t cell = 0, start = 0; cell < work->cells; start = ends[cell++]) {
            struct visit *own = visits + start;
            size_t count = keep_within_reach(work, scratch.thresholds, cell, own, ends[cell] - start);
            for (size_t first = 0; first < count; first += TILE_USERS) {
                for (size_t next = first + TILE_USERS; next < count && next < first + 2 * TILE_USERS; next++)
                    PREFETCH(work->user_codes + own[next].user * work->quads * QUAD);
                scan_cell(back_end, lists, work, &scratch, cell, own + first, count - first < TILE_USERS ? count - first : TILE_USERS);
            }
            pairs += (int64_t)count * work->sizes[cell];
        }
    }
    free(ends), free(visits), free(scratch.thresholds), free(scratch.starts);
    return pairs;
}
