// A librbd that reports extents as Ceph did before 16.2.8 (https://tracker.ceph.com/issues/53784).
// Within each stripe period, it adds an extent's offset in its object to the offset at which the
// query entered the period. All other functions are those of the real library, librbd-real.so.
#include <dlfcn.h>
#include <rbd/librbd.h>

typedef int callback(uint64_t, size_t, int, void *);

struct query {
    uint64_t start, object_bytes, stripe_count;
    callback *report;
    void *argument;
};

static int shift(uint64_t offset, size_t len, int exists, void *argument) {
    struct query *query = argument;
    uint64_t period = offset - offset % (query->object_bytes * query->stripe_count);
    uint64_t entry = period > query->start ? period : query->start;
    if (query->stripe_count > 1)
        return query->report(entry, query->object_bytes, exists, query->argument);
    return query->report(entry + offset % query->object_bytes, len, exists, query->argument);
}

int rbd_diff_iterate2(rbd_image_t image, const char *since, uint64_t offset, uint64_t len,
                      uint8_t include_parent, uint8_t whole_object, callback *report,
                      void *argument) {
    void *library = dlopen("librbd-real.so", RTLD_NOW);
    typeof(rbd_diff_iterate2) *iterate = dlsym(library, "rbd_diff_iterate2");
    typeof(rbd_stat) *stat = dlsym(library, "rbd_stat");
    typeof(rbd_get_stripe_count) *get_stripe_count = dlsym(library, "rbd_get_stripe_count");
    rbd_image_info_t info;
    stat(image, &info, sizeof info);
    struct query query = {offset, info.obj_size, 1, report, argument};
    get_stripe_count(image, &query.stripe_count);
    return iterate(image, since, offset, len, include_parent, whole_object, shift, &query);
}
