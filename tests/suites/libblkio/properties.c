/* The binary interface, the three states, error messages and every property. */
#include "check.h"

_Static_assert(sizeof(struct blkio_mem_region) == 40 && offsetof(struct blkio_mem_region, len) == 8 &&
               offsetof(struct blkio_mem_region, fd) == 32, "region");
_Static_assert(sizeof(struct blkio_completion) == 32 && offsetof(struct blkio_completion, ret) == 16,
               "completion");
_Static_assert(sizeof(struct blkio_zone) == 64 && offsetof(struct blkio_zone, reset) == 34, "zone");

enum state { CREATED, CONNECTED, STARTED };

/*
 * Each entry is the type (b, i, u or s for bool, int, uint64 or str), the access (w if it can be
 * set, otherwise r), a colon, and the property's name.
 */
static const char *const FROM_CREATE = "br:can-add-queues sr:driver bw:read-only sw:path";
static const char *const FROM_CONNECT =
    "ur:capacity ir:max-queues iw:num-queues iw:num-poll-queues br:supports-poll-queues "
    "ur:max-mem-regions br:may-pin-mem-regions ur:mem-region-alignment br:needs-mem-regions "
    "br:needs-mem-region-fd ir:optimal-io-alignment ir:optimal-io-size ir:request-alignment "
    "br:flush-needed ir:buf-alignment br:can-grow ir:max-segments ir:max-segment-len "
    "ir:max-transfer ir:optimal-buf-alignment br:supports-fua-natively ur:max-write-zeroes-len "
    "ir:discard-alignment ir:discard-alignment-offset ur:max-discard-len ir:zoned "
    "ir:max_active_zones ir:max_open_zones ur:zone_size ur:nr_zones br:append_support "
    "ur:zone_append_max_bytes ur:zone-size";

static void check_property(struct blkio *b, const char *entry, enum state from, enum state now)
{
    const char type = entry[0], *name = entry + 3;
    int get = now < from ? -ENODEV : 0;
    int set = entry[1] == 'r' ? -EACCES : now > from ? -EBUSY : get;
    bool flag = false;
    int small = 0;
    uint64_t large = 0;
    char *text = NULL, expected[32];
    EQUAL(blkio_get_bool(b, name, &flag), type == 'b' ? get : -ENOTTY);
    EQUAL(blkio_get_int(b, name, &small), type == 'i' ? get : -ENOTTY);
    EQUAL(blkio_get_uint64(b, name, &large), type == 'u' ? get : -ENOTTY);
    EQUAL(blkio_set_bool(b, name, flag), type == 'b' ? set : -ENOTTY);
    EQUAL(blkio_set_int(b, name, small), type == 'i' ? set : -ENOTTY);
    EQUAL(blkio_set_uint64(b, name, large), type == 'u' ? set : -ENOTTY);
    EQUAL(blkio_get_str(b, name, &text), get);
    if (type != 's')
        FAILS(blkio_set_str(b, name, "1x"), EINVAL);
    if (get != 0)
        return;
    if (type == 'b')
        strcpy(expected, flag ? "true" : "false");
    else if (type == 'i')
        sprintf(expected, "%d", small);
    else
        sprintf(expected, "%llu", (unsigned long long)large);
    CHECK(type == 's' || strcmp(text, expected) == 0);
    EQUAL(blkio_set_str(b, name, text), set);
    free(text);
}

static void check_list(struct blkio *b, const char *list, enum state from, enum state now)
{
    char *copy = strdup(list);
    for (char *entry = strtok(copy, " "); entry; entry = strtok(NULL, " "))
        check_property(b, entry, from, now);
    free(copy);
}

static bool takes_fd(void)
{
    return strstr(driver, "io_uring") || strstr(driver, "vdpa");
}

static void check_all(struct blkio *b, enum state now)
{
    check_list(b, FROM_CREATE, CREATED, now);
    check_list(b, takes_fd() ? "iw:fd" : "", CREATED, now);
    check_list(b, driver_is("io_uring") ? "bw:direct" : "", CREATED, now);
    check_list(b, driver_is("nvme-vfio-pci") ? "iw:nsid" : "", CREATED, now);
    check_list(b, FROM_CONNECT, CONNECTED, now);
    check_list(b, driver_is("virtio") ? "iw:queue-size ir:max-queue-size" : "iw:num-entries",
               CONNECTED, now);
    FAILS(blkio_set_int(b, "nonsense", 1), ENOENT);
    /* QEMU and fio rely on ENOENT to find out which properties a driver has. */
    if (!takes_fd())
        FAILS(blkio_set_int(b, "fd", -1), ENOENT);
    if (!driver_is("io_uring"))
        FAILS(blkio_set_bool(b, "direct", true), ENOENT);
}

static bool divides(struct blkio *b, const char *unit, const char *whole)
{
    return property(b, unit) == 0 || property(b, whole) % property(b, unit) == 0;
}

static void defaults_and_relations(struct blkio *b)
{
    EQUAL(property(b, "read-only"), 0);
    EQUAL(property(b, "num-queues"), 1);
    EQUAL(property(b, "num-poll-queues"), 0);
    EQUAL(property(b, depth_property()), driver_is("virtio") ? 256 : 128);
    CHECK(property(b, "capacity") >= 8 << 20 && property(b, "max-segments") >= 1);
    CHECK(divides(b, "buf-alignment", "mem-region-alignment"));
    CHECK(divides(b, "request-alignment", "optimal-io-alignment"));
    CHECK(divides(b, "request-alignment", "discard-alignment"));
    CHECK(divides(b, "request-alignment", "max-transfer"));
    CHECK(divides(b, "optimal-io-size", "max-transfer"));
    CHECK(divides(b, "optimal-io-alignment", "optimal-io-size"));
    FAILS(blkio_set_int(b, "num-queues", -1), EINVAL);
    FAILS(blkio_set_int(b, depth_property(), 0), EINVAL);
    FAILS(blkio_set_str(b, "num-queues", "4294967297"), EINVAL);
}

static void states(void)
{
    struct blkio *b = created();
    struct blkio_mem_region region = {.addr = &region, .len = BLOCK};
    check_all(b, CREATED);
    FAILS(blkio_start(b), ENODEV);
    FAILS(blkio_alloc_mem_region(b, &region, BLOCK), ENODEV);
    OK(blkio_connect(b));
    check_all(b, CONNECTED);
    defaults_and_relations(b);
    FAILS(blkio_connect(b), EBUSY);
    FAILS(blkio_map_mem_region(b, &region), EBUSY);
    CHECK(blkio_get_queue(b, 0) == NULL);
    OK(blkio_start(b));
    check_all(b, STARTED);
    FAILS(blkio_start(b), EBUSY);
    blkio_destroy(&b);
    CHECK(b == NULL);
    blkio_destroy(&b);
}

static void *fail_on_another_thread(void *b)
{
    CHECK(*blkio_get_error_msg() == 0);
    FAILS(blkio_set_int(b, "theirs", 1), ENOENT);
    return NULL;
}

static void messages_and_null(void)
{
    struct blkio *b;
    pthread_t thread;
    FAILS(blkio_create("floppy", &b), ENOENT);
    FAILS(blkio_create(NULL, &b), EINVAL);
    FAILS(blkio_create(driver, NULL), EINVAL);
    FAILS(blkio_connect(NULL), EINVAL);
    OK(blkio_create(driver, &b));
    FAILS(blkio_connect(b), EINVAL);
    FAILS(blkio_get_bool(b, "read-only", NULL), EINVAL);
    FAILS(blkio_set_str(b, "path", NULL), EINVAL);
    FAILS(blkio_set_int(b, "ours\xff", 1), ENOENT);
    OK(pthread_create(&thread, NULL, fail_on_another_thread, b) || pthread_join(thread, NULL));
    CHECK(strstr(blkio_get_error_msg(), "ours"));
    OK(blkio_set_str(b, "path", "/nonexistent/disk"));
    CHECK(blkio_connect(b) < 0 && strstr(blkio_get_error_msg(), "/nonexistent/disk"));
    blkio_destroy(&b);
}

static void descriptors(void)
{
    struct blkio *b = created();
    int fd = open(path, O_RDWR), reported;
    OK(blkio_set_int(b, "fd", fd));
    FAILS(blkio_connect(b), EINVAL);
    OK(blkio_set_str(b, "path", "") || blkio_set_int(b, "fd", 999));
    FAILS(blkio_connect(b), EBADF);
    OK(blkio_set_int(b, "fd", fd) || blkio_connect(b) || blkio_start(b));
    OK(blkio_get_int(b, "fd", &reported));
    EQUAL(reported, fd);
    struct blkioq *q = blkio_get_queue(b, 0);
    COMPLETES_WITH(blkioq_read(q, 0, mapped_memory(b, BLOCK), BLOCK, NULL, 0), 0);
    blkio_destroy(&b);
    EQUAL(fcntl(fd, F_GETFD), -1);
}

int main(int argc, char **argv)
{
    set_up(argc, argv);
    states();
    messages_and_null();
    if (takes_fd())
        descriptors();
}
