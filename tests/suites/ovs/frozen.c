/* A server that shares the program's memory, stands still beyond the time-out, and then goes on. */
#include "check.h"

enum { WRITTEN, READ, BYSTANDER = READ + 3, BLOCKS };

static bool is_all(const char *bytes, size_t len, char byte)
{
    return bytes[0] == byte && memcmp(bytes, bytes + 1, len - 1) == 0;
}

/* On a busy machine even a running server may miss so short a time-out. */
static ovs_ctx_t *prepared(char (**shared)[BLOCK])
{
    for (;; usleep(10000)) {
        ovs_ctx_t *ctx = context();
        *shared = ovs_buffer_data(ovs_allocate(ctx, BLOCKS * BLOCK));
        memset(*shared, 'o', BLOCKS * BLOCK);
        if ((ovs_create_volume(ctx, "v", MIB) == 0 || errno == EEXIST) &&
            ovs_ctx_init(ctx, "v", O_RDWR) == 0 &&
            ovs_write(ctx, *shared, BLOCKS * BLOCK, 0) == BLOCKS * BLOCK)
            return ctx;
        OK(ovs_ctx_destroy(ctx));
    }
}

/* The first byte of the volume. */
static char stored(void)
{
    char byte = 0;
    for (; byte == 0; usleep(10000)) {
        ovs_ctx_t *ctx = context();
        if (ovs_ctx_init(ctx, "v", O_RDONLY) != 0 || ovs_read(ctx, &byte, 1, 0) != 1)
            byte = 0;
        OK(ovs_ctx_destroy(ctx));
    }
    return byte;
}

int main(int argc, char **argv)
{
    begin(argc, argv);
    char (*shared)[BLOCK], own[BLOCK];
    ovs_ctx_t *ctx = prepared(&shared);
    memset(shared, 'w', BLOCKS * BLOCK);

    ASK("stop");
    /* The first straddles pages, and the second goes through a buffer of the library's. */
    struct ovs_aiocb direct = {shared[READ] + BLOCK / 2, BLOCK, 2 * BLOCK, NULL};
    struct ovs_aiocb copied = {own, BLOCK, BLOCK, NULL};
    OK(ovs_aio_read(ctx, &direct));
    OK(ovs_aio_read(ctx, &copied));
    FAILS(ovs_write(ctx, shared[WRITTEN], BLOCK, 0), EIO);
    CHECK(outcome(ctx, &direct) == -EIO && outcome(ctx, &copied) == -EIO);
    FAILS(ovs_flush(ctx), EIO);
    CHECK(is_all(shared[BYSTANDER], BLOCK, 'w'));

    char before[BYSTANDER - READ][BLOCK], *fresh = ovs_buffer_data(ovs_allocate(ctx, BLOCK));
    memcpy(before, shared[READ], sizeof before);
    memset(shared[WRITTEN], 'n', BLOCK);
    ASK("resume");
    /* Another writer gets the volume only when the old requests have ended. */
    ASK("hold v");
    CHECK(stored() != 'n');
    CHECK(memcmp(before, shared[READ], sizeof before) == 0 && is_all(fresh, BLOCK, 0));
    FAILS(ovs_read(ctx, own, BLOCK, 0), EIO);
    OK(ovs_ctx_destroy(ctx));
}
