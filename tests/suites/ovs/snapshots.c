/* Snapshots. stalls.c tests their time-outs. */
#include "check.h"

static int create_snapshot(ovs_ctx_t *ctx, const char *volume, const char *snapshot)
{
    return ovs_snapshot_create(ctx, volume, snapshot, 0);
}

static int count_snapshots(ovs_ctx_t *ctx)
{
    ovs_snapshot_info_t list[8];
    int found = ovs_snapshot_list(ctx, "v", list, &(int){8});
    CHECK(found >= 0 && list[found].name == NULL);
    ovs_snapshot_list_free(list);
    return found;
}

static void bad_arguments(ovs_ctx_t *ctx)
{
    int (*calls[])(ovs_ctx_t *, const char *, const char *) = {
        create_snapshot, ovs_snapshot_rollback, ovs_snapshot_remove, ovs_snapshot_is_synced};
    for (int i = 0; i < 4; i++) {
        FAILS(calls[i](NULL, "v", "s"), EINVAL);
        FAILS(calls[i](ctx, NULL, "s"), EINVAL);
        FAILS(calls[i](ctx, "v", NULL), EINVAL);
        FAILS(calls[i](ctx, "v", "a/b"), EINVAL);
        FAILS(calls[i](ctx, "missing", "s"), ENOENT);
        if (calls[i] != create_snapshot)
            FAILS(calls[i](ctx, "v", "missing"), ENOENT);
    }
    ovs_snapshot_info_t list[1];
    FAILS(ovs_snapshot_list(NULL, "v", list, &(int){1}), EINVAL);
    FAILS(ovs_snapshot_list(ctx, NULL, list, &(int){1}), EINVAL);
    FAILS(ovs_snapshot_list(ctx, "v", NULL, &(int){1}), EINVAL);
    FAILS(ovs_snapshot_list(ctx, "v", list, NULL), EINVAL);
    FAILS(ovs_snapshot_list(ctx, "v", list, &(int){-1}), EINVAL);
    FAILS(ovs_snapshot_list(ctx, "missing", list, &(int){1}), ENOENT);
    ovs_snapshot_list_free(list);
    ovs_snapshot_list_free(NULL);
    OK(count_snapshots(ctx));
}

/* Creates the snapshots s0 to s4. Each contains its name, and is 1 MiB larger than the one
 * before. */
static void every_kind_of_time_out(ovs_ctx_t *ctx)
{
    int64_t timeouts[] = {0, -1, 200, time(NULL) + 200, INT64_MAX};
    for (int i = 0; i < 5; i++) {
        char name[] = {'s', '0' + i, 0};
        OK(ovs_truncate(ctx, (i + 1) * MIB));
        put(ctx, 0, name);
        OK(ovs_snapshot_create(ctx, "v", name, timeouts[i]));
        CHECK(ovs_snapshot_is_synced(ctx, "v", name) == 1);
        FAILS(ovs_snapshot_create(ctx, "v", name, timeouts[i]), EEXIST);
        FAILS(ovs_snapshot_create(ctx, "missing", name, timeouts[i]), ENOENT);
    }
}

static void a_list_of_exactly_the_right_size(ovs_ctx_t *ctx)
{
    int capacity = 0;
    FAILS(ovs_snapshot_list(ctx, "v", NULL, &capacity), ERANGE);
    CHECK(capacity == 5);
    ovs_snapshot_info_t *list = malloc(capacity * sizeof *list);
    capacity = 4;
    FAILS(ovs_snapshot_list(ctx, "v", list, &capacity), ERANGE);
    CHECK(ovs_snapshot_list(ctx, "v", list, &capacity) == 5);
    for (unsigned i = 0; i < 5; i++)
        CHECK(strcmp(list[i].name, (char[]){'s', '0' + i, 0}) == 0 && list[i].size == (i + 1) * MIB);
    ovs_snapshot_list_free(list);
    free(list);
}

static void rolling_back_and_removing(void)
{
    COMMAND("clone v s2 child");
    ovs_ctx_t *ctx = open_volume("v", O_RDWR), *other = open_volume("v", O_RDWR);
    FAILS(ovs_snapshot_remove(ctx, "v", "s2"), ENOTEMPTY);
    FAILS(ovs_snapshot_rollback(ctx, "v", "s1"), ENOTEMPTY);
    CHECK(count_snapshots(ctx) == 5 && reads_back(ctx, 0, "s4"));

    /* Another process can open a snapshot only through a server. */
    if (!is_transport("pool")) {
        COMMAND("hold v s3");
        FAILS(ovs_snapshot_rollback(ctx, "v", "s2"), EBUSY);
        CHECK(count_snapshots(ctx) == 5 && reads_back(ctx, 0, "s4"));
        COMMAND("release");
    }

    OK(ovs_snapshot_rollback(ctx, "v", "s2"));
    CHECK(count_snapshots(ctx) == 3 && reads_back(ctx, 0, "s2") && reads_back(other, 0, "s2"));
    FAILS(ovs_write(ctx, "x", 1, 3 * MIB), EFBIG);
    CHECK(size_of(other) == 3 * MIB);
    OK(ovs_read(other, (char[1]){0}, 1, 3 * MIB));

    OK(ovs_remove_volume(ctx, "child"));
    OK(ovs_snapshot_remove(ctx, "v", "s1"));
    FAILS(ovs_snapshot_is_synced(ctx, "v", "s1"), ENOENT);
    OK(ovs_snapshot_rollback(ctx, "v", "s0"));
    CHECK(count_snapshots(ctx) == 1 && reads_back(ctx, 0, "s0"));
    OK(ovs_ctx_destroy(other));
    OK(ovs_ctx_destroy(ctx));
}

int main(int argc, char **argv)
{
    init_test(argc, argv);
    ovs_ctx_t *ctx = create_and_open("v", MIB);
    bad_arguments(ctx);
    every_kind_of_time_out(ctx);
    a_list_of_exactly_the_right_size(ctx);
    OK(ovs_ctx_destroy(ctx));
    rolling_back_and_removing();
}
