/* A server that shares the program's memory is stopped for longer than the time-out, and is then
 * resumed. */
#include "check.h"

enum { WRITTEN, READ, UNUSED = READ + 3, BLOCKS };

static bool is_all(const char *bytes, size_t len, char byte)
{
    return bytes[0] == byte && memcmp(bytes, bytes + 1, len - 1) == 0;
}

/* Retries, because on a busy machine even a running server may miss the short time-out. */
static ovs_ctx_t *open_with_shared_buffer(char (**shared)[BLOCK])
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

/* Reads the first byte of the volume in a new context, retrying until that works. */
static char first_stored_byte(void)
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
    init_test(argc, argv);
    char (*shared)[BLOCK], own[BLOCK];
    ovs_ctx_t *ctx = open_with_shared_buffer(&shared);
    memset(shared, 'w', BLOCKS * BLOCK);

    COMMAND("stop");
    /* The first read straddles pages, and the second goes through the library's bounce buffer. */
    struct ovs_aiocb direct = {shared[READ] + BLOCK / 2, BLOCK, 2 * BLOCK, NULL};
    struct ovs_aiocb copied = {own, BLOCK, BLOCK, NULL};
    OK(ovs_aio_read(ctx, &direct));
    OK(ovs_aio_read(ctx, &copied));
    FAILS(ovs_write(ctx, shared[WRITTEN], BLOCK, 0), EIO);
    CHECK(wait_result(ctx, &direct) == -EIO && wait_result(ctx, &copied) == -EIO);
    FAILS(ovs_flush(ctx), EIO);
    CHECK(is_all(shared[UNUSED], BLOCK, 'w'));

    char before[UNUSED - READ][BLOCK], *fresh = ovs_buffer_data(ovs_allocate(ctx, BLOCK));
    memcpy(before, shared[READ], sizeof before);
    memset(shared[WRITTEN], 'n', BLOCK);
    COMMAND("resume");
    /* Another writer can open the volume only after the old requests have finished. */
    COMMAND("hold v");
    CHECK(first_stored_byte() != 'n');
    CHECK(memcmp(before, shared[READ], sizeof before) == 0 && is_all(fresh, BLOCK, 0));
    FAILS(ovs_read(ctx, own, BLOCK, 0), EIO);
    OK(ovs_ctx_destroy(ctx));
}
