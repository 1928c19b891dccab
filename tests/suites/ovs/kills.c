/* Four clients write while the server is killed 100 times: "shm" and "tcp", with and without HA. */
#include "check.h"

#define KILLS 100
#define CLIENTS 4
#define DEPTH 4
#define BATCHES 8
#define CLUSTER 65536
#define WORDS (BLOCK / sizeof(uint64_t))

/* Each write fills its block with one number, which increases with every batch. */
struct client {
    const char *transport, *volume;
    bool has_ha;
    pthread_t thread;
    ovs_ctx_t *ctx;
    uint64_t (*data)[WORDS];
    /* The oldest and the newest number that each batch of blocks may hold. */
    uint64_t durable[BATCHES], sent[BATCHES];
    /* The last server instance on which a batch both began and completed. */
    atomic_int served_by;
    int failures;
};

static atomic_int server = 1;
static atomic_bool is_stopping;

static off_t offset_of(int batch, int index)
{
    return (off_t)(index * BATCHES + batch) * CLUSTER;
}

static void connect_client(struct client *c)
{
    ovs_ctx_attr_t *attr = attributes_for(c->transport);
    if (c->has_ha)
        OK(ovs_ctx_attr_enable_ha(attr));
    c->ctx = context_from(attr);
    while (ovs_ctx_init(c->ctx, c->volume, O_RDWR) != 0) {
        CHECK(errno == EIO);
        usleep(5000);
    }
    c->data = ovs_buffer_data(ovs_allocate(c->ctx, DEPTH * BLOCK));
}

static bool transfer(struct client *c, int (*submit)(ovs_ctx_t *, struct ovs_aiocb *), int batch)
{
    struct ovs_aiocb requests[DEPTH];
    for (int i = 0; i < DEPTH; i++) {
        requests[i] = (struct ovs_aiocb){c->data[i], offset_of(batch, i), BLOCK, NULL};
        OK(submit(c->ctx, &requests[i]));
    }
    bool all_succeeded = true;
    for (int i = 0; i < DEPTH; i++) {
        ssize_t result = wait_result(c->ctx, &requests[i]);
        CHECK(result == BLOCK || result == -EIO);
        all_succeeded &= result == BLOCK;
    }
    return all_succeeded;
}

static bool verify(struct client *c, int batch)
{
    memset(c->data, 0xff, DEPTH * BLOCK);
    if (!transfer(c, ovs_aio_read, batch))
        return false;
    for (int i = 0; i < DEPTH; i++)
        for (size_t word = 0; word < WORDS; word++)
            CHECK(c->durable[batch] <= c->data[i][word] && c->data[i][word] <= c->sent[batch]);
    return true;
}

static bool overwrite(struct client *c, int batch, uint64_t number)
{
    for (int i = 0; i < DEPTH; i++)
        for (size_t word = 0; word < WORDS; word++)
            c->data[i][word] = number;
    c->sent[batch] = number;
    if (!transfer(c, ovs_aio_write, batch))
        return false;
    /* With HA the client never sees an error, so no write may be lost even without a flush. */
    if (!(c->has_ha && number % 3 != 0) && ovs_flush(c->ctx) != 0)
        return false;
    c->durable[batch] = number;
    return true;
}

/* After a snapshot, each write changes the volume's map. A killed server loses such changes
 * unless they were committed. */
static void renew_snapshot(struct client *c)
{
    CHECK(ovs_snapshot_remove(c->ctx, c->volume, "s") == 0 || errno == ENOENT || errno == EIO);
    CHECK(ovs_snapshot_create(c->ctx, c->volume, "s", 0) == 0 || errno == EEXIST || errno == EIO);
}

static void *work(void *argument)
{
    struct client *c = argument;
    connect_client(c);
    for (uint64_t number = 1; !is_stopping; number++) {
        int began_on = server, batch = number % BATCHES;
        if (batch == 0)
            renew_snapshot(c);
        if (verify(c, batch) && overwrite(c, batch, number)) {
            c->served_by = began_on;
            /* Keep the clients that have reconnected from starving the others of CPU time. */
            usleep(500);
            continue;
        }
        CHECK(!c->has_ha);
        c->failures++;
        OK(ovs_ctx_destroy(c->ctx));
        connect_client(c);
    }
    for (int batch = 0; batch < BATCHES; batch++)
        CHECK(verify(c, batch));
    OK(ovs_ctx_destroy(c->ctx));
    return NULL;
}

static void wait_until_served(struct client *clients)
{
    for (int i = 0; i < CLIENTS; i++)
        while (clients[i].served_by != server)
            usleep(1000);
}

/* The first write has to map its buffer on a connection that the client does not yet know to be
 * dead. */
static void an_idle_client_reconnects(const char *transport, const char *volume)
{
    struct client c = {.transport = transport, .volume = volume, .has_ha = true};
    connect_client(&c);
    COMMAND("kill");
    COMMAND("start");
    CHECK(overwrite(&c, 0, 1) && verify(&c, 0));
    OK(ovs_ctx_destroy(c.ctx));
}

int main(int argc, char **argv)
{
    static struct client clients[CLIENTS] = {
        {.transport = "shm", .volume = "a"}, {.transport = "shm", .volume = "b", .has_ha = true},
        {.transport = "tcp", .volume = "c"}, {.transport = "tcp", .volume = "d", .has_ha = true},
    };
    init_test(argc, argv);
    for (int i = 0; i < CLIENTS; i++) {
        OK(ovs_ctx_destroy(create_and_open(clients[i].volume, DEPTH * BATCHES * CLUSTER)));
        OK(pthread_create(&clients[i].thread, NULL, work, &clients[i]));
    }
    for (int round = 0; round < KILLS; round++) {
        wait_until_served(clients);
        usleep(round * 30);
        COMMAND("kill");
        server++;
        COMMAND("start");
    }
    wait_until_served(clients);
    is_stopping = true;
    for (int i = 0; i < CLIENTS; i++) {
        OK(pthread_join(clients[i].thread, NULL));
        CHECK(clients[i].failures == (clients[i].has_ha ? 0 : KILLS));
    }
    an_idle_client_reconnects("shm", "a");
    an_idle_client_reconnects("tcp", "c");
    COMMAND("kill");
    COMMAND("check");
}
