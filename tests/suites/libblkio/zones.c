/* A zoned device with at least 8 sequential zones, of which 4 may be open. */
#include "check.h"

static struct blkioq *q;
static uint64_t size;

static struct blkio_zone zone(uint64_t index)
{
    struct blkio_zone one;
    COMPLETES_WITH(blkioq_report_zones(q, index * size + BLOCK, &one, 1, NULL, 0), 1);
    EQUAL(one.start, index * size);
    return one;
}

#define EXPECT_STATE(request, index, state) \
    (COMPLETES_WITH(request, 0), EQUAL(zone(index).zone_state, BLKIO_ZONE_STATE_##state))

static void reports(uint64_t count)
{
    struct blkio_zone *all = calloc(count + 1, sizeof *all);
    COMPLETES_WITH(blkioq_report_zones(q, 0, all, count + 1, NULL, 0), count);
    for (uint64_t i = 0; i < count; i++) {
        CHECK(all[i].start == i * size && all[i].len == size && all[i].capacity <= size);
        CHECK(all[i].write_pointer == all[i].start && all[i].zone_state == BLKIO_ZONE_STATE_EMPTY);
        CHECK(all[i].zone_type == BLKIO_ZONE_TYPE_SEQWRITE_REQ && all[i].reset == 0);
    }
    EQUAL(all[count].len, 0);
    COMPLETES_WITH(blkioq_report_zones(q, 0, NULL, 0, NULL, 0), 0);
    COMPLETES_WITH(blkioq_report_zones(q, 0, NULL, 1, NULL, 0), -EFAULT);
    COMPLETES_WITH(blkioq_report_zones(q, count * size, all, 1, NULL, 0), 0);
    free(all);
}

/* Expects zone 1 to contain one block. */
static void appends(char *data)
{
    uint64_t written_at;
    memset(data, 'a', BLOCK);
    COMPLETES_WITH(blkioq_zone_append(q, size, data, BLOCK, &written_at, NULL, BLKIO_REQ_FUA), 0);
    EQUAL(written_at, size + BLOCK);
    COMPLETES_WITH(blkioq_read(q, written_at, data + BLOCK, BLOCK, NULL, 0), 0);
    CHECK(is_all(data + BLOCK, BLOCK, 'a'));
    COMPLETES_WITH(blkioq_zone_append(q, size, data, BLOCK, NULL, NULL, 0), 0);
    EQUAL(zone(1).write_pointer, size + 3 * BLOCK);
}

int main(int argc, char **argv)
{
    set_up(argc, argv);
    struct blkio *b = started();
    char *data = mapped_memory(b, 2 * BLOCK);
    q = blkio_get_queue(b, 0), size = property(b, "zone_size");
    CHECK(property(b, "zoned") == 2 && property(b, "max_open_zones") == 4);
    /* Linux has no user-space interface for zone append on a block device. */
    EQUAL(property(b, "append_support"), !driver_is("io_uring"));
    COMPLETES_WITH(blkioq_reset_all_zones(q, NULL, 0), 0);
    reports(property(b, "nr_zones"));

    EXPECT_STATE(blkioq_write(q, size, data, BLOCK, NULL, 0), 1, IMP_OPEN);
    if (property(b, "append_support"))
        appends(data);
    else
        COMPLETES_WITH(blkioq_zone_append(q, size, data, BLOCK, NULL, NULL, 0), -ENOTSUP);
    /* A write that is not at the write pointer. On a block device, the errno is the kernel's. */
    COMPLETES_WITH(blkioq_write(q, size, data, BLOCK, NULL, 0),
                   driver_is("io_uring") ? -EIO : -EINVAL);
    COMPLETES_WITH(blkioq_open_zone(q, size + BLOCK, NULL, 0), -EINVAL);

    EXPECT_STATE(blkioq_open_zone(q, size, NULL, 0), 1, EXP_OPEN);
    EXPECT_STATE(blkioq_close_zone(q, size, NULL, 0), 1, CLOSED);
    EXPECT_STATE(blkioq_open_all_zones(q, NULL, 0), 1, EXP_OPEN);
    EXPECT_STATE(blkioq_close_all_zones(q, NULL, 0), 1, CLOSED);
    EXPECT_STATE(blkioq_open_zone_all(q, NULL, 0), 1, EXP_OPEN);
    EXPECT_STATE(blkioq_close_zone_all(q, NULL, 0), 1, CLOSED);
    EXPECT_STATE(blkioq_finish_all_zones(q, NULL, 0), 1, FULL);
    EXPECT_STATE(blkioq_reset_zone(q, size, NULL, 0), 1, EMPTY);
    EXPECT_STATE(blkioq_write(q, size, data, BLOCK, NULL, 0), 1, IMP_OPEN);
    EXPECT_STATE(blkioq_finish_zone_all(q, NULL, 0), 1, FULL);
    EXPECT_STATE(blkioq_finish_zone(q, 2 * size, NULL, 0), 2, FULL);
    EXPECT_STATE(blkioq_reset_zone_all(q, NULL, 0), 2, EMPTY);
    blkio_destroy(&b);
}
