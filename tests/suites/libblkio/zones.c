/* A zoned device with at least 8 sequential zones, of which 4 may be open. */
#include "check.h"

static struct blkioq *q;
static uint64_t size;

static struct blkio_zone zone(uint64_t index)
{
    struct blkio_zone one;
    GIVES(blkioq_report_zones(q, index * size + BLOCK, &one, 1, NULL, 0), 1);
    EQUAL(one.start, index * size);
    return one;
}

#define LEAVES(request, index, state) \
    (GIVES(request, 0), EQUAL(zone(index).zone_state, BLKIO_ZONE_STATE_##state))

static void reports(uint64_t count)
{
    struct blkio_zone *all = calloc(count + 1, sizeof *all);
    GIVES(blkioq_report_zones(q, 0, all, count + 1, NULL, 0), count);
    for (uint64_t i = 0; i < count; i++) {
        CHECK(all[i].start == i * size && all[i].len == size && all[i].capacity <= size);
        CHECK(all[i].write_pointer == all[i].start && all[i].zone_state == BLKIO_ZONE_STATE_EMPTY);
        CHECK(all[i].zone_type == BLKIO_ZONE_TYPE_SEQWRITE_REQ && all[i].reset == 0);
    }
    EQUAL(all[count].len, 0);
    GIVES(blkioq_report_zones(q, 0, NULL, 0, NULL, 0), 0);
    GIVES(blkioq_report_zones(q, 0, NULL, 1, NULL, 0), -EFAULT);
    GIVES(blkioq_report_zones(q, count * size, all, 1, NULL, 0), 0);
    free(all);
}

/* Zone 1 holds one block. */
static void appends(char *data)
{
    uint64_t landed;
    memset(data, 'a', BLOCK);
    GIVES(blkioq_zone_append(q, size, data, BLOCK, &landed, NULL, BLKIO_REQ_FUA), 0);
    EQUAL(landed, size + BLOCK);
    GIVES(blkioq_read(q, landed, data + BLOCK, BLOCK, NULL, 0), 0);
    CHECK(is_all(data + BLOCK, BLOCK, 'a'));
    GIVES(blkioq_zone_append(q, size, data, BLOCK, NULL, NULL, 0), 0);
    EQUAL(zone(1).write_pointer, size + 3 * BLOCK);
}

int main(int argc, char **argv)
{
    set_up(argc, argv);
    struct blkio *b = started();
    char *data = memory(b, 2 * BLOCK);
    q = blkio_get_queue(b, 0), size = number(b, "zone_size");
    CHECK(number(b, "zoned") == 2 && number(b, "max_open_zones") == 4);
    /* Linux lets no program append to a block device. */
    EQUAL(number(b, "append_support"), !driver_is("io_uring"));
    GIVES(blkioq_reset_all_zones(q, NULL, 0), 0);
    reports(number(b, "nr_zones"));

    LEAVES(blkioq_write(q, size, data, BLOCK, NULL, 0), 1, IMP_OPEN);
    if (number(b, "append_support"))
        appends(data);
    else
        GIVES(blkioq_zone_append(q, size, data, BLOCK, NULL, NULL, 0), -ENOTSUP);
    /* Off the write pointer. On a block device the errno is the kernel's. */
    GIVES(blkioq_write(q, size, data, BLOCK, NULL, 0), driver_is("io_uring") ? -EIO : -EINVAL);
    GIVES(blkioq_open_zone(q, size + BLOCK, NULL, 0), -EINVAL);

    LEAVES(blkioq_open_zone(q, size, NULL, 0), 1, EXP_OPEN);
    LEAVES(blkioq_close_zone(q, size, NULL, 0), 1, CLOSED);
    LEAVES(blkioq_open_all_zones(q, NULL, 0), 1, EXP_OPEN);
    LEAVES(blkioq_close_all_zones(q, NULL, 0), 1, CLOSED);
    LEAVES(blkioq_open_zone_all(q, NULL, 0), 1, EXP_OPEN);
    LEAVES(blkioq_close_zone_all(q, NULL, 0), 1, CLOSED);
    LEAVES(blkioq_finish_all_zones(q, NULL, 0), 1, FULL);
    LEAVES(blkioq_reset_zone(q, size, NULL, 0), 1, EMPTY);
    LEAVES(blkioq_write(q, size, data, BLOCK, NULL, 0), 1, IMP_OPEN);
    LEAVES(blkioq_finish_zone_all(q, NULL, 0), 1, FULL);
    LEAVES(blkioq_finish_zone(q, 2 * size, NULL, 0), 2, FULL);
    LEAVES(blkioq_reset_zone_all(q, NULL, 0), 2, EMPTY);
    blkio_destroy(&b);
}
