/* Reads and writes, and has sharing.rs check which memory the server's device was given. */
#include "check.h"

#define LEN (3 * BLOCK)

static void transfer(ovs_ctx_t *ctx, char *data, const char *expectation)
{
    CHECK(ovs_write(ctx, data, LEN, BLOCK) == LEN);
    COMMAND("%s %d %zx", expectation, getpid(), (size_t)data);
    CHECK(ovs_read(ctx, data, LEN, BLOCK) == LEN);
    COMMAND("%s %d %zx", expectation, getpid(), (size_t)data);
}

int main(int argc, char **argv)
{
    static char plain[LEN] __attribute__((aligned(BLOCK)));
    init_test(argc, argv);
    for (int has_ha = 0; has_ha < 2; has_ha++) {
        ovs_ctx_attr_t *attr = ovs_ctx_attr_new();
        if (has_ha)
            OK(ovs_ctx_attr_enable_ha(attr));
        ovs_ctx_t *ctx = context_from(attr);
        char *early = ovs_buffer_data(ovs_allocate(ctx, LEN));
        OK(ovs_ctx_init(ctx, "v", O_RDWR));
        put(ctx, 0, "the first write to a cluster fills the rest of it too");
        char *large = ovs_buffer_data(ovs_allocate(ctx, 64 * MIB));
        transfer(ctx, early, "shared");
        transfer(ctx, large + 33 * MIB, "shared");
        transfer(ctx, plain, "copied");
        OK(ovs_ctx_destroy(ctx));
    }
}
