/* Attributes, contexts and volumes. */
#include "check.h"

static void attributes(void)
{
    ovs_ctx_attr_t *attr = attributes_for(arguments[1]);
    FAILS(ovs_ctx_attr_set_transport(NULL, "shm", NULL, 0), EINVAL);
    FAILS(ovs_ctx_attr_set_transport(attr, "rdma", arguments[2], 0), EINVAL);
    FAILS(ovs_ctx_attr_set_transport(attr, "", arguments[2], 0), EINVAL);
    FAILS(ovs_ctx_attr_set_transport(attr, "tcp", NULL, 0), EINVAL);
    FAILS(ovs_ctx_attr_set_transport(attr, "tcp", "", 0), EINVAL);
    FAILS(ovs_ctx_attr_set_transport(attr, "tcp", "a/b?c", 0), EINVAL);
    FAILS(ovs_ctx_attr_set_transport(attr, "tcp", "::1", -1), EINVAL);
    FAILS(ovs_ctx_attr_set_transport(attr, "tcp", "::1", 65536), EINVAL);
    FAILS(ovs_ctx_attr_set_transport(attr, "pool", NULL, 0), EINVAL);
    FAILS(ovs_ctx_attr_set_network_qdepth(NULL, 1), EINVAL);
    FAILS(ovs_ctx_attr_set_network_qdepth(attr, 0), EINVAL);
    FAILS(ovs_ctx_attr_enable_ha(NULL), EINVAL);
    CHECK(ovs_ctx_attr_destroy(NULL) == EINVAL);
    OK(ovs_ctx_attr_set_network_qdepth(attr, UINT64_MAX));
    OK(ovs_ctx_attr_enable_ha(attr));

    /* The failed calls have not changed the attributes, and later changes do not affect a
     * context. */
    ovs_ctx_t *ctx = ovs_ctx_new(attr);
    OK(ovs_ctx_attr_set_transport(attr, "pool", "missing", 0));
    ovs_ctx_t *unreachable_ctx = context_from(attr);
    OK(ovs_create_volume(ctx, "v", MIB));
    OK(ovs_ctx_init(ctx, "v", O_RDWR));
    put(ctx, 0, "kept");
    FAILS(ovs_ctx_init(unreachable_ctx, "v", O_RDWR), EIO);
    OK(ovs_ctx_destroy(unreachable_ctx));
    OK(ovs_ctx_destroy(ctx));

    if (is_transport("shm")) {
        ovs_ctx_t *defaults[] = {context_from(ovs_ctx_attr_new()), context_from(attributes_for(NULL))};
        for (int i = 0; i < 2; i++) {
            FAILS(ovs_create_volume(defaults[i], "v", MIB), EEXIST);
            OK(ovs_ctx_destroy(defaults[i]));
        }
    }
}

static void contexts(void)
{
    RETURNS(ovs_ctx_new(NULL), NULL, EINVAL);
    FAILS(ovs_ctx_destroy(NULL), EINVAL);
    FAILS(ovs_ctx_init(NULL, "v", O_RDWR), EINVAL);

    COMMAND("hold v");
    ovs_ctx_t *ctx = context();
    FAILS(ovs_ctx_init(ctx, "v", O_RDWR), EBUSY);
    FAILS(ovs_ctx_init(ctx, "v", O_WRONLY), EBUSY);
    if (!is_transport("pool"))
        OK(ovs_ctx_destroy(open_volume("v", O_RDONLY)));
    COMMAND("release");

    FAILS(ovs_ctx_init(ctx, NULL, O_RDWR), EINVAL);
    FAILS(ovs_ctx_init(ctx, "v", O_WRONLY | O_RDWR), EINVAL);
    FAILS(ovs_ctx_init(ctx, "missing", O_RDWR), EACCES);
    OK(ovs_ctx_init(ctx, "v", O_RDWR | O_CLOEXEC));
    FAILS(ovs_ctx_init(ctx, "v", O_RDWR), EINVAL);
    CHECK(reads_back(ctx, 0, "kept"));
    OK(ovs_ctx_destroy(ctx));
}

static void a_read_only_pool(void)
{
    char uri[4096];
    snprintf(uri, sizeof uri, "file:%s?read-only=on", arguments[2]);
    ovs_ctx_attr_t *attr = ovs_ctx_attr_new();
    OK(ovs_ctx_attr_set_transport(attr, "pool", uri, 0));
    ovs_ctx_t *ctx = context_from(attr);
    FAILS(ovs_create_volume(ctx, "w", MIB), EROFS);
    FAILS(ovs_ctx_init(ctx, "v", O_RDWR), EACCES);
    OK(ovs_ctx_init(ctx, "v", O_RDONLY));
    CHECK(reads_back(ctx, 0, "kept"));
    OK(ovs_ctx_destroy(ctx));
}

static void creating_listing_and_removing(ovs_ctx_t *ctx)
{
    char long_name[300] = "", names[16];
    memset(long_name, 'n', 256);
    const char *bad_names[] = {NULL, "", "a/b", "a@b", "a?b", "\xff", long_name};
    for (size_t i = 0; i < sizeof bad_names / sizeof *bad_names; i++) {
        FAILS(ovs_create_volume(ctx, bad_names[i], MIB), EINVAL);
        FAILS(ovs_remove_volume(ctx, bad_names[i]), EINVAL);
        FAILS(ovs_truncate_volume(ctx, bad_names[i], MIB), EINVAL);
    }
    FAILS(ovs_create_volume(NULL, "a", MIB), EINVAL);
    FAILS(ovs_create_volume(ctx, "a", 0), EINVAL);
    FAILS(ovs_create_volume(ctx, "a", 1000), EINVAL);
    FAILS(ovs_create_volume(ctx, "a", UINT64_MAX - 4095), EINVAL);
    OK(ovs_create_volume(ctx, "a b", 1ULL << 50));
    FAILS(ovs_create_volume(ctx, "a b", MIB), EEXIST);

    size_t size = 0;
    FAILS(ovs_list_volumes(ctx, NULL, &size), ERANGE);
    CHECK(size == 6);
    FAILS(ovs_list_volumes(NULL, names, &size), EINVAL);
    FAILS(ovs_list_volumes(ctx, NULL, &size), EINVAL);
    FAILS(ovs_list_volumes(ctx, names, NULL), EINVAL);
    size = 5;
    FAILS(ovs_list_volumes(ctx, names, &size), ERANGE);
    CHECK(ovs_list_volumes(ctx, names, &size) == 6 && memcmp(names, "a b\0v\0", 6) == 0);

    ovs_ctx_t *user = open_volume("a b", O_RDONLY);
    CHECK(size_of(user) == 1LL << 50);
    FAILS(ovs_remove_volume(ctx, "a b"), EBUSY);
    OK(ovs_ctx_destroy(user));
    FAILS(ovs_remove_volume(NULL, "a b"), EINVAL);
    OK(ovs_remove_volume(ctx, "a b"));
    FAILS(ovs_remove_volume(ctx, "a b"), ENOENT);
    OK(ovs_remove_volume(ctx, "v"));
    OK(ovs_list_volumes(ctx, names, &size));
    OK(ovs_list_volumes(ctx, NULL, &(size_t){0}));
}

static void sizes(ovs_ctx_t *manager)
{
    struct stat st;
    ovs_ctx_t *ctx = create_and_open("v", MIB), *reader = open_volume("v", O_RDONLY);
    FAILS(ovs_stat(NULL, &st), EINVAL);
    FAILS(ovs_stat(manager, &st), EINVAL);
    FAILS(ovs_stat(ctx, NULL), EINVAL);
    OK(ovs_stat(ctx, &st));
    CHECK(st.st_size == MIB && st.st_blksize == 512 && st.st_blocks == 0);
    put(ctx, 0, "one cluster");
    OK(ovs_stat(ctx, &st));
    CHECK(st.st_blocks == 65536 / 512);

    FAILS(ovs_truncate(NULL, MIB), EINVAL);
    FAILS(ovs_truncate(manager, MIB), EBADF);
    FAILS(ovs_truncate(reader, MIB), EBADF);
    FAILS(ovs_truncate(ctx, MIB + 1), EINVAL);
    FAILS(ovs_truncate(ctx, MIB / 2), EPERM);
    FAILS(ovs_truncate_volume(NULL, "v", MIB), EINVAL);
    FAILS(ovs_truncate_volume(manager, "missing", MIB), ENOENT);
    FAILS(ovs_truncate_volume(manager, "v", MIB / 2), EPERM);
    OK(ovs_truncate(ctx, MIB));

    /* Open contexts see growth, whichever context causes it. */
    OK(ovs_truncate(ctx, 2 * MIB));
    put(ctx, 2 * MIB - 3, "end");
    CHECK(reads_back(reader, 2 * MIB - 3, "end"));
    OK(ovs_truncate_volume(manager, "v", 3 * MIB));
    put(ctx, 3 * MIB - 3, "END");
    CHECK(size_of(reader) == 3 * MIB && reads_back(reader, 3 * MIB - 3, "END"));
    OK(ovs_ctx_destroy(reader));
    OK(ovs_ctx_destroy(ctx));
}

int main(int argc, char **argv)
{
    init_test(argc, argv);
    attributes();
    contexts();
    if (is_transport("pool"))
        a_read_only_pool();
    ovs_ctx_t *manager = context();
    creating_listing_and_removing(manager);
    sizes(manager);
    OK(ovs_ctx_destroy(manager));
}
