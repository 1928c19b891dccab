/* Synchronous I/O and shared buffers. */
#include "check.h"
#include <sys/resource.h>

#define SIZE (4 * MIB)
#define THREADS 4

static char model[SIZE], plain[SIZE + BLOCK] __attribute__((aligned(BLOCK)));

static void access_modes(void)
{
    ovs_ctx_t *closed = context();
    ovs_ctx_t *reader = open_volume("v", O_RDONLY), *writer = open_volume("v", O_WRONLY);
    ovs_ctx_t *unreadable[] = {NULL, closed, writer}, *unwritable[] = {NULL, closed, reader};
    struct ovs_aiocb request = {.aio_buf = plain, .aio_nbytes = 1};
    ovs_completion_t *completion = ovs_aio_create_completion(count_calls, NULL);
    for (int i = 0; i < 3; i++) {
        FAILS(ovs_read(unreadable[i], plain, 1, 0), EBADF);
        FAILS(ovs_aio_read(unreadable[i], &request), EBADF);
        FAILS(ovs_aio_readcb(unreadable[i], &request, completion), EBADF);
        FAILS(ovs_write(unwritable[i], plain, 1, 0), EBADF);
        FAILS(ovs_aio_write(unwritable[i], &request), EBADF);
        FAILS(ovs_aio_writecb(unwritable[i], &request, completion), EBADF);
        FAILS(ovs_aio_flushcb(unwritable[i], completion), EBADF);
        FAILS(ovs_flush(unwritable[i]), unwritable[i] == reader ? EINVAL : EBADF);
    }
    OK(ovs_aio_release_completion(completion));
    put(writer, 5, "a part of a block");
    OK(ovs_flush(writer));
    CHECK(reads_back(reader, 5, "a part of a block"));
    OK(ovs_ctx_destroy(closed) || ovs_ctx_destroy(reader) || ovs_ctx_destroy(writer));
}

static void io_at_the_end(ovs_ctx_t *ctx)
{
    put(ctx, SIZE - 3, "end");
    FAILS(ovs_write(ctx, "over", 4, SIZE - 3), EFBIG);
    FAILS(ovs_write(ctx, "x", 1, SIZE), EFBIG);
    FAILS(ovs_write(ctx, "x", 1, INT64_MAX), EFBIG);
    strcpy(plain, "12345");
    CHECK(ovs_read(ctx, plain, BLOCK, SIZE - 3) == 3 && strcmp(plain, "end45") == 0);
    CHECK(ovs_read(ctx, plain, 2 * BLOCK, SIZE - BLOCK) == BLOCK);
    OK(ovs_read(ctx, plain, 1, SIZE));
    OK(ovs_read(ctx, plain, 1, 2 * SIZE));
    OK(ovs_read(ctx, NULL, 0, 0));
    OK(ovs_write(ctx, NULL, 0, 0));
    FAILS(ovs_read(ctx, plain, 1, -1), EINVAL);
    FAILS(ovs_write(ctx, plain, 1, -1), EINVAL);
    FAILS(ovs_read(ctx, NULL, 1, 0), EINVAL);
    FAILS(ovs_write(ctx, NULL, 1, 0), EINVAL);
}

static void buffers(ovs_ctx_t *ctx)
{
    RETURNS(ovs_allocate(NULL, 1), NULL, EINVAL);
    RETURNS(ovs_allocate(ctx, SIZE_MAX), NULL, ENOMEM);
    RETURNS(ovs_buffer_data(NULL), NULL, EINVAL);
    RETURNS(ovs_buffer_size(NULL), (size_t)-1, EINVAL);
    FAILS(ovs_deallocate(ctx, NULL), EFAULT);
    FAILS(ovs_deallocate(ctx, (ovs_buffer_t *)plain), EFAULT);

    /* More buffers than the server accepts memory regions. */
    ovs_buffer_t *many[300];
    for (size_t i = 0; i < 300; i++) {
        many[i] = ovs_allocate(ctx, BLOCK + i * i);
        char *data = ovs_buffer_data(many[i]);
        CHECK(ovs_buffer_size(many[i]) == BLOCK + i * i && (uintptr_t)data % BLOCK == 0);
        sprintf(data, "%zu", i);
        CHECK(ovs_write(ctx, data, BLOCK, i * BLOCK) == BLOCK);
    }
    ovs_ctx_t *other = context();
    FAILS(ovs_deallocate(other, many[0]), EFAULT);
    FAILS(ovs_deallocate(NULL, many[0]), EINVAL);
    for (int i = 0; i < 300; i++) {
        char *data = ovs_buffer_data(many[i]);
        CHECK(atoi(data) == i && reads_back(ctx, i * BLOCK, data));
        OK(ovs_deallocate(ctx, many[i]));
    }
    FAILS(ovs_deallocate(ctx, many[0]), EFAULT);
    /* Destroying a context frees its remaining buffers. */
    OK(ovs_buffer_size(ovs_allocate(other, 0)));
    OK(ovs_ctx_destroy(other));
}

/* Shared memory needs a file descriptor, and a partial block needs a shared bounce buffer. */
static void no_memory(void)
{
    ovs_ctx_t *ctx = open_volume("v", O_RDWR);
    struct rlimit limit;
    OK(getrlimit(RLIMIT_NOFILE, &limit));
    OK(setrlimit(RLIMIT_NOFILE, &(struct rlimit){3, limit.rlim_max}));
    RETURNS(ovs_allocate(ctx, 1), NULL, ENOMEM);
    FAILS(ovs_read(ctx, plain, 1, 0), ENOBUFS);
    OK(setrlimit(RLIMIT_NOFILE, &limit));
    CHECK(ovs_read(ctx, plain, 1, 0) == 1);
    OK(ovs_ctx_destroy(ctx));
}

static void any_alignment(ovs_ctx_t *ctx)
{
    char *shared = ovs_buffer_data(ovs_allocate(ctx, sizeof plain));
    CHECK(ovs_write(ctx, model, SIZE, 0) == SIZE);
    for (int turn = 0; turn < 256; turn++) {
        size_t mask = rand() % 3 ? SIZE_MAX : -(size_t)BLOCK;
        size_t len = rand() % (turn % 31 < 2 ? 3 * MIB : 3 * BLOCK) & mask;
        size_t offset = rand() % (turn % 5 ? 8 * BLOCK : SIZE - len) & mask;
        char *data = (rand() % 2 ? shared : plain) + (rand() % 2 ? 0 : rand() % BLOCK);
        if (turn % 2) {
            data[len] = '!';
            CHECK(ovs_read(ctx, data, len, offset) == (ssize_t)len && data[len] == '!');
            OK(memcmp(data, model + offset, len));
            continue;
        }
        memset(data, turn, len);
        for (size_t at = 0; at < len; at += 61)
            data[at] = at / 61;
        memcpy(model + offset, data, len);
        CHECK(ovs_write(ctx, data, len, offset) == (ssize_t)len);
    }
    OK(ovs_flush(ctx));
    CHECK(ovs_read(ctx, plain, SIZE, 0) == SIZE && memcmp(plain, model, SIZE) == 0);
}

static void *write_own_bytes(void *ctx)
{
    static atomic_int threads;
    int first = threads++ % THREADS;
    for (int at = first; at < 32; at += THREADS)
        put(ctx, at, (char[]){'a' + first, 0});
    return NULL;
}

/* Half of the threads use each context. */
static void threads_share_a_block(ovs_ctx_t *ctx, ovs_ctx_t *other)
{
    pthread_t threads[THREADS];
    put(ctx, 0, "--------------------------------");
    for (int i = 0; i < THREADS; i++)
        OK(pthread_create(&threads[i], NULL, write_own_bytes, i % 2 == 0 ? ctx : other));
    for (int i = 0; i < THREADS; i++)
        OK(pthread_join(threads[i], NULL));
    CHECK(reads_back(ctx, 0, "abcdabcdabcdabcdabcdabcdabcdabcd"));
}

static void a_full_pool(void)
{
    ovs_ctx_t *ctx = create_and_open("large", 1 << 30);
    off_t offset = 0;
    while (ovs_write(ctx, plain, MIB, offset) == MIB)
        offset += MIB;
    CHECK(errno == ENOSPC && offset != 0);
    struct ovs_aiocb request = {.aio_buf = plain, .aio_nbytes = MIB, .aio_offset = offset};
    OK(ovs_aio_write(ctx, &request));
    CHECK(wait_result(ctx, &request) == -ENOSPC);

    char name[32] = "";
    for (int i = 0; sprintf(name, "%d", i), ovs_create_volume(ctx, name, MIB) == 0; i++)
        CHECK(i < 1000);
    CHECK(errno == ENOSPC);
    put(ctx, 0, "an overwrite");
    OK(ovs_flush(ctx));
    OK(ovs_ctx_destroy(ctx));
}

int main(int argc, char **argv)
{
    init_test(argc, argv);
    ovs_ctx_t *ctx = create_and_open("v", SIZE);
    access_modes();
    io_at_the_end(ctx);
    buffers(ctx);
    no_memory();
    any_alignment(ctx);
    threads_share_a_block(ctx, ctx);
    ovs_ctx_t *other = open_volume("v", O_RDWR);
    threads_share_a_block(ctx, other);
    OK(ovs_ctx_destroy(other));
    OK(ovs_ctx_destroy(ctx));
    a_full_pool();
}
