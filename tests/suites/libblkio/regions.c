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
#define REJECTED(change) (bad = whole, change, FAILS(blkio_map_mem_region(b, &bad), EINVAL))
    REJECTED(bad.iova = BLOCK);
    REJECTED(bad.flags = 1);
    REJECTED(bad.len = 0);
    REJECTED(bad.len = -(size_t)BLOCK);
    REJECTED(bad.addr = NULL);
    if (property(b, "mem-region-alignment") > 1) {
        FAILS(blkio_alloc_mem_region(b, &bad, BLOCK + 1), EINVAL);
        REJECTED(bad.addr += 1);
        REJECTED(bad.len -= 1);
    }
    if (property(b, "needs-mem-region-fd")) {
        REJECTED(bad.fd = -1);
        REJECTED(bad.fd_offset = -BLOCK);
    }
    OK(blkio_map_mem_region(b, &whole));
    REJECTED((void)0);
    REJECTED(bad.addr += 3 * BLOCK);
    REJECTED(bad.addr -= 3 * BLOCK);

    /* Unmap and free ignore a descriptor that does not match the region exactly. */
    bad = whole, bad.len = BLOCK;
    blkio_unmap_mem_region(b, &bad);
    blkio_free_mem_region(b, &bad);
    COMPLETES_WITH(blkioq_read(q, 0, whole.addr, whole.len, NULL, 0), 0);
    blkio_unmap_mem_region(b, &whole);
    blkio_unmap_mem_region(b, &whole);
    blkio_free_mem_region(b, &whole);
    EQUAL(fcntl(whole.fd, F_GETFD), -1);
}

/* Two regions side by side, with unmapped memory before and after them. */
static void caller_allocated_memory(void)
{
    int fd = memfd_create("own", 0);
    int unmapped_result = property(b, "needs-mem-regions") ? -EFAULT : 0;
    OK(ftruncate(fd, 4 * BLOCK));
    char *all = mmap(NULL, 4 * BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    char *first = all + BLOCK, *second = all + 2 * BLOCK;
    int map_fd = property(b, "needs-mem-region-fd") ? fd : -1;
    struct blkio_mem_region one = {.addr = first, .len = BLOCK, .fd = map_fd, .fd_offset = BLOCK};
    struct blkio_mem_region two = {.addr = second, .len = BLOCK, .fd = map_fd,
                                   .fd_offset = 2 * BLOCK};
    COMPLETES_WITH(blkioq_read(q, 0, first, BLOCK, NULL, 0), unmapped_result);
    OK(blkio_map_mem_region(b, &two) || blkio_map_mem_region(b, &one) || close(fd));

    memset(first, 'r', BLOCK);
    COMPLETES_WITH(blkioq_write(q, 0, first, BLOCK, NULL, 0), 0);
    COMPLETES_WITH(blkioq_read(q, 0, second, BLOCK, NULL, 0), 0);
    CHECK(is_all(second, BLOCK, 'r'));
    COMPLETES_WITH(blkioq_read(q, 0, all, BLOCK, NULL, 0), unmapped_result);
    COMPLETES_WITH(blkioq_read(q, 0, all + 3 * BLOCK, BLOCK, NULL, 0), unmapped_result);
    COMPLETES_WITH(blkioq_read(q, 0, first, 2 * BLOCK, NULL, 0), unmapped_result);
    struct iovec both[] = {{second, BLOCK}, {first, BLOCK}};
    COMPLETES_WITH(blkioq_readv(q, 0, both, 2, NULL, 0), 0);

    blkio_unmap_mem_region(b, &one);
    COMPLETES_WITH(blkioq_read(q, 0, first, BLOCK, NULL, 0), unmapped_result);
    COMPLETES_WITH(blkioq_readv(q, 0, both, 2, NULL, 0), unmapped_result);
    COMPLETES_WITH(blkioq_read(q, 0, second, BLOCK, NULL, 0), 0);
    blkio_unmap_mem_region(b, &two);
    munmap(all, 4 * BLOCK);
}

static void max_mem_regions_is_enforced(void)
{
    static struct blkio_mem_region regions[600];
    uint64_t max = property(b, "max-mem-regions");
    if (max >= sizeof regions / sizeof *regions)
        return;
    for (uint64_t i = 0; i <= max; i++) {
        OK(blkio_alloc_mem_region(b, &regions[i], BLOCK));
        EQUAL(blkio_map_mem_region(b, &regions[i]), i < max ? 0 : -ENOSPC);
    }
    for (uint64_t i = 0; i <= max; i++) {
        blkio_unmap_mem_region(b, &regions[i]);
        blkio_free_mem_region(b, &regions[i]);
    }
}

static void *keep_reading(void *buffer)
{
    do {
        memset(buffer, 0, BLOCK);
        COMPLETES_WITH(blkioq_read(q, 0, buffer, BLOCK, NULL, 0), 0);
        CHECK(is_all(buffer, BLOCK, 'r'));
        sched_yield();
    } while (!is_done);
    return NULL;
}

static void changes_while_a_queue_runs(void)
{
    pthread_t reader;
    OK(pthread_create(&reader, NULL, keep_reading, mapped_memory(b, BLOCK)));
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
    max_mem_regions_is_enforced();
    caller_allocated_memory();
    changes_while_a_queue_runs();

    /* blkio_destroy() frees the remaining regions, even with requests in flight. */
    char *remaining = mapped_memory(b, BLOCK);
    blkioq_read(q, 0, remaining, BLOCK, NULL, 0);
    OK(blkioq_do_io(q, NULL, 0, 0, NULL));
    blkio_destroy(&b);
    EQUAL(madvise(remaining, BLOCK, MADV_NORMAL), -1);
}
