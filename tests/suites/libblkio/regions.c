/* Memory regions. */
#include <stdatomic.h>

#include "check.h"

static struct blkio *b;
static struct blkioq *q;
static atomic_bool is_done;

static void bad_regions(void)
{
    struct blkio_mem_region whole, bad;
    FAILS(blkio_alloc_mem_region(b, &whole, 0), EINVAL);
    OK(blkio_alloc_mem_region(b, &whole, 4 * BLOCK));
    CHECK(whole.len == 4 * BLOCK && !whole.iova && !whole.flags && !whole.fd_offset);
    EQUAL(fcntl(whole.fd, F_GETFD), FD_CLOEXEC);
#define REFUSED(change) (bad = whole, change, FAILS(blkio_map_mem_region(b, &bad), EINVAL))
    REFUSED(bad.iova = BLOCK);
    REFUSED(bad.flags = 1);
    REFUSED(bad.len = 0);
    REFUSED(bad.len = -(size_t)BLOCK);
    REFUSED(bad.addr = NULL);
    if (number(b, "mem-region-alignment") > 1) {
        FAILS(blkio_alloc_mem_region(b, &bad, BLOCK + 1), EINVAL);
        REFUSED(bad.addr += 1);
        REFUSED(bad.len -= 1);
    }
    if (number(b, "needs-mem-region-fd")) {
        REFUSED(bad.fd = -1);
        REFUSED(bad.fd_offset = -BLOCK);
    }
    OK(blkio_map_mem_region(b, &whole));
    REFUSED((void)0);
    REFUSED(bad.addr += 3 * BLOCK);
    REFUSED(bad.addr -= 3 * BLOCK);

    /* A description that differs names no region. */
    bad = whole, bad.len = BLOCK;
    blkio_unmap_mem_region(b, &bad);
    blkio_free_mem_region(b, &bad);
    GIVES(blkioq_read(q, 0, whole.addr, whole.len, NULL, 0), 0);
    blkio_unmap_mem_region(b, &whole);
    blkio_unmap_mem_region(b, &whole);
    blkio_free_mem_region(b, &whole);
    EQUAL(fcntl(whole.fd, F_GETFD), -1);
}

/* Two regions side by side, with unmapped memory before and after them. */
static void own_memory(void)
{
    int fd = memfd_create("own", 0), outside = number(b, "needs-mem-regions") ? -EFAULT : 0;
    OK(ftruncate(fd, 4 * BLOCK));
    char *all = mmap(NULL, 4 * BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    char *first = all + BLOCK, *second = all + 2 * BLOCK;
    int given = number(b, "needs-mem-region-fd") ? fd : -1;
    struct blkio_mem_region one = {.addr = first, .len = BLOCK, .fd = given, .fd_offset = BLOCK};
    struct blkio_mem_region two = {.addr = second, .len = BLOCK, .fd = given, .fd_offset = 2 * BLOCK};
    GIVES(blkioq_read(q, 0, first, BLOCK, NULL, 0), outside);
    OK(blkio_map_mem_region(b, &two) || blkio_map_mem_region(b, &one) || close(fd));

    memset(first, 'r', BLOCK);
    GIVES(blkioq_write(q, 0, first, BLOCK, NULL, 0), 0);
    GIVES(blkioq_read(q, 0, second, BLOCK, NULL, 0), 0);
    CHECK(is_all(second, BLOCK, 'r'));
    GIVES(blkioq_read(q, 0, all, BLOCK, NULL, 0), outside);
    GIVES(blkioq_read(q, 0, all + 3 * BLOCK, BLOCK, NULL, 0), outside);
    GIVES(blkioq_read(q, 0, first, 2 * BLOCK, NULL, 0), outside);
    struct iovec both[] = {{second, BLOCK}, {first, BLOCK}};
    GIVES(blkioq_readv(q, 0, both, 2, NULL, 0), 0);

    blkio_unmap_mem_region(b, &one);
    GIVES(blkioq_read(q, 0, first, BLOCK, NULL, 0), outside);
    GIVES(blkioq_readv(q, 0, both, 2, NULL, 0), outside);
    GIVES(blkioq_read(q, 0, second, BLOCK, NULL, 0), 0);
    blkio_unmap_mem_region(b, &two);
    munmap(all, 4 * BLOCK);
}

static void as_many_as_promised(void)
{
    static struct blkio_mem_region regions[600];
    uint64_t most = number(b, "max-mem-regions");
    if (most >= sizeof regions / sizeof *regions)
        return;
    for (uint64_t i = 0; i <= most; i++) {
        OK(blkio_alloc_mem_region(b, &regions[i], BLOCK));
        EQUAL(blkio_map_mem_region(b, &regions[i]), i < most ? 0 : -ENOSPC);
    }
    for (uint64_t i = 0; i <= most; i++) {
        blkio_unmap_mem_region(b, &regions[i]);
        blkio_free_mem_region(b, &regions[i]);
    }
}

static void *keep_reading(void *buffer)
{
    do {
        memset(buffer, 0, BLOCK);
        GIVES(blkioq_read(q, 0, buffer, BLOCK, NULL, 0), 0);
        CHECK(is_all(buffer, BLOCK, 'r'));
        sched_yield();
    } while (!is_done);
    return NULL;
}

static void changes_while_a_queue_runs(void)
{
    pthread_t reader;
    OK(pthread_create(&reader, NULL, keep_reading, memory(b, BLOCK)));
    for (int round = 0; round < 20; round++) {
        struct blkio_mem_region region;
        OK(blkio_alloc_mem_region(b, &region, BLOCK) || blkio_map_mem_region(b, &region));
        usleep(1000);
        blkio_unmap_mem_region(b, &region);
        blkio_free_mem_region(b, &region);
    }
    is_done = true;
    OK(pthread_join(reader, NULL));
}

int main(int argc, char **argv)
{
    set_up(argc, argv);
    b = started(), q = blkio_get_queue(b, 0);
    bad_regions();
    as_many_as_promised();
    own_memory();
    changes_while_a_queue_runs();

    /* Destroying frees what is left, even under requests in flight. */
    char *left = memory(b, BLOCK);
    blkioq_read(q, 0, left, BLOCK, NULL, 0);
    OK(blkioq_do_io(q, NULL, 0, 0, NULL));
    blkio_destroy(&b);
    EQUAL(madvise(left, BLOCK, MADV_NORMAL), -1);
}
