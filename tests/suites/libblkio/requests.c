/* Request types and flags, the backlog, and read-only devices. */
#include "check.h"

enum { LARGE = 2 << 20, MANY = 200 };

static struct blkio *b;
static struct blkioq *q;
static char *data;

static void transfers(void)
{
    for (int i = 0; i < LARGE / BLOCK; i++)
        memset(data + i * BLOCK, i, BLOCK);
    COMPLETES_WITH(blkioq_write(q, BLOCK, data, LARGE, NULL, BLKIO_REQ_FUA), 0);
    COMPLETES_WITH(blkioq_read(q, BLOCK, data + LARGE, LARGE, NULL, 0), 0);
    OK(memcmp(data, data + LARGE, LARGE));

    struct iovec from[] = {{data + 7 * BLOCK, BLOCK}, {NULL, 0}, {data + 2 * BLOCK, 2 * BLOCK}};
    struct iovec to[] = {{data + LARGE + BLOCK, 2 * BLOCK}, {data + LARGE, BLOCK}};
    COMPLETES_WITH(blkioq_writev(q, 0, from, 3, NULL, BLKIO_REQ_FUA), 0);
    COMPLETES_WITH(blkioq_flush(q, NULL, 0), 0);
    COMPLETES_WITH(blkioq_readv(q, 0, to, 2, NULL, 0), 0);
    for (int i = 0; i < 3; i++)
        CHECK(is_all(data + LARGE + i * BLOCK, BLOCK, "\3\7\2"[i]));
    COMPLETES_WITH(blkioq_readv(q, 0, &to[1], 1, NULL, 0), 0);
    CHECK(is_all(data + LARGE, BLOCK, 7));
    COMPLETES_WITH(blkioq_readv(q, 0, NULL, 0, NULL, 0), 0);
    COMPLETES_WITH(blkioq_read(q, 0, data, 0, NULL, 0), 0);
}

static void zeroes_and_discard(void)
{
    for (uint32_t flags = 0; flags < 8; flags++) {
        memset(data, 'z', 3 * BLOCK);
        COMPLETES_WITH(blkioq_write(q, 0, data, 3 * BLOCK, NULL, 0), 0);
        blkioq_write_zeroes(q, BLOCK, BLOCK, NULL, flags);
        int ret = complete(q);
        CHECK(ret == 0 || (ret == -ENOTSUP && (flags & BLKIO_REQ_NO_FALLBACK)));
        COMPLETES_WITH(blkioq_read(q, 0, data, 3 * BLOCK, NULL, 0), 0);
        for (int i = 0; i < 3; i++)
            CHECK(is_all(data + i * BLOCK, BLOCK, i == 1 && ret == 0 ? 0 : 'z'));
    }
    COMPLETES_WITH(blkioq_discard(q, 1 << 20, 1 << 20, NULL, 0), 0);
}

static void invalid_requests(void)
{
    struct iovec one = {data, BLOCK}, huge[] = {{data, SIZE_MAX}, {data, BLOCK}};
    struct blkio_zone zone;
    COMPLETES_WITH(blkioq_read(q, 0, data, BLOCK, NULL, BLKIO_REQ_FUA), -EINVAL);
    COMPLETES_WITH(blkioq_write(q, 0, data, BLOCK, NULL, BLKIO_REQ_NO_UNMAP), -EINVAL);
    COMPLETES_WITH(blkioq_write(q, 0, data, BLOCK, NULL, 1u << 8), -EINVAL);
    COMPLETES_WITH(blkioq_discard(q, 0, BLOCK, NULL, BLKIO_REQ_FUA), -EINVAL);
    COMPLETES_WITH(blkioq_flush(q, NULL, 1u << 31), -EINVAL);
    COMPLETES_WITH(blkioq_readv(q, 0, &one, -1, NULL, 0), -EINVAL);
    COMPLETES_WITH(blkioq_readv(q, 0, huge, 2, NULL, 0), -EINVAL);
    COMPLETES_WITH(blkioq_readv(q, 0, NULL, 1, NULL, 0), -EFAULT);
    COMPLETES_WITH(blkioq_read(q, 0, NULL, BLOCK, NULL, 0), -EFAULT);
    COMPLETES_WITH(blkioq_read(q, -(uint64_t)BLOCK, data, BLOCK, NULL, 0), -EOVERFLOW);
    COMPLETES_WITH(blkioq_report_zones(q, 0, &zone, 1, NULL, 0), -ENOTSUP);
    COMPLETES_WITH(blkioq_reset_zone(q, 0, NULL, 0), -ENOTSUP);
    COMPLETES_WITH(blkioq_zone_append(q, 0, data, BLOCK, NULL, NULL, 0), -ENOTSUP);
    if (property(b, "request-alignment") > 1) {
        COMPLETES_WITH(blkioq_read(q, 1, data, BLOCK, NULL, 0), -EINVAL);
        COMPLETES_WITH(blkioq_read(q, 0, data, BLOCK - 1, NULL, 0), -EINVAL);
    }
    blkioq_flush(NULL, NULL, 0);
}

static void end_of_device(void)
{
    uint64_t end = property(b, "capacity");
    bool grows = property(b, "can-grow");
    EQUAL(grows, driver_is("io_uring") && strncmp(path, "/dev/", 5) != 0);
    memset(data, 'e', 2 * BLOCK);
    COMPLETES_WITH(blkioq_write(q, end - BLOCK, data, BLOCK, NULL, 0), 0);
    COMPLETES_WITH(blkioq_read(q, end - BLOCK, data, 2 * BLOCK, NULL, 0), grows ? 0 : -EIO);
    CHECK(is_all(data, BLOCK, 'e') && is_all(data + BLOCK, BLOCK, grows ? 0 : 'e'));
    COMPLETES_WITH(blkioq_write(q, end, data, BLOCK, NULL, 0), grows ? 0 : -EIO);
    EQUAL(property(b, "capacity"), end + grows * BLOCK);
}

/*
 * Far more requests than the ring holds: plain, vectored and invalid ones, with user data on both
 * sides of zero, which includes the range that the library reserves for its own tags.
 */
static void backlog(void)
{
    static struct blkio_completion done[MANY];
    static struct iovec halves[MANY][2];
    bool seen[MANY] = {false};
    for (int i = 0; i < MANY; i++) {
        memset(data + 2 * i * BLOCK, i, 2 * BLOCK);
        blkioq_write(q, 2 * i * BLOCK, data + 2 * i * BLOCK, 2 * BLOCK, NULL, 0);
    }
    FAILS(blkioq_do_io(q, done, MANY + 1, MANY + 1, NULL), EINVAL);
    EQUAL(blkioq_do_io(q, done, MANY, MANY, NULL), MANY);
    for (intptr_t i = 0; i < MANY; i++) {
        char *to = data + LARGE + 2 * i * BLOCK;
        halves[i][0] = (struct iovec){to + BLOCK, BLOCK}, halves[i][1] = (struct iovec){to, BLOCK};
        if (i % 2)
            blkioq_read(q, 2 * i * BLOCK, to, 2 * BLOCK, (void *)(i - MANY / 2), i % 7 == 0);
        else
            blkioq_readv(q, 2 * i * BLOCK, halves[i], 2, (void *)(i - MANY / 2), i % 7 == 0);
    }
    for (int left = MANY, count; left > 0; left -= count) {
        CHECK((count = blkioq_do_io(q, done, 1, 3, NULL)) >= 1 && count <= 3);
        for (int k = 0; k < count; k++) {
            intptr_t i = (intptr_t)done[k].user_data + MANY / 2;
            CHECK(i >= 0 && i < MANY && !seen[i]);
            seen[i] = true;
            EQUAL(done[k].ret, i % 7 == 0 ? -EINVAL : 0);
            CHECK(i % 7 == 0 || is_all(data + LARGE + 2 * i * BLOCK, 2 * BLOCK, i));
        }
    }
    OK(blkioq_do_io(q, done, 0, 1, NULL));
}

static void read_only(void)
{
    b = created();
    OK(blkio_set_bool(b, "read-only", true) || blkio_connect(b) || blkio_start(b));
    q = blkio_get_queue(b, 0), data = mapped_memory(b, BLOCK);
    COMPLETES_WITH(blkioq_write(q, 0, data, BLOCK, NULL, 0), -EBADF);
    COMPLETES_WITH(blkioq_write_zeroes(q, 0, BLOCK, NULL, 0), -EBADF);
    COMPLETES_WITH(blkioq_discard(q, 0, BLOCK, NULL, 0), -EBADF);
    COMPLETES_WITH(blkioq_read(q, 0, data, BLOCK, NULL, 0), 0);
    COMPLETES_WITH(blkioq_flush(q, NULL, 0), 0);
    blkio_destroy(&b);
}

int main(int argc, char **argv)
{
    set_up(argc, argv);
    b = connected();
    OK(blkio_set_int(b, depth_property(), 8) || blkio_start(b));
    q = blkio_get_queue(b, 0), data = mapped_memory(b, 2 * LARGE);
    transfers();
    zeroes_and_discard();
    invalid_requests();
    end_of_device();
    backlog();
    blkio_destroy(&b);
    read_only();
}
