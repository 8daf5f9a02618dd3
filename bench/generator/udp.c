/* Datagrams in batches. Every one goes to the proxy, whatever a message says. */
#include "load.h"
#include <errno.h>
#include <linux/sock_diag.h>

static const int BUFFER = 32 << 20;

Socket *open_socket(int port) {
    Socket *self = allocate(1, sizeof *self);
    int descriptor = self->descriptor = socket(AF_INET, SOCK_DGRAM, 0);
    /* One socket serves any number of source addresses, so it is tied to the device instead. */
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(port)};
    socklen_t size = sizeof address;
    if (setsockopt(descriptor, SOL_SOCKET, SO_BINDTODEVICE, "lo", 3) ||
        bind(descriptor, (struct sockaddr *)&address, size) ||
        getsockname(descriptor, (struct sockaddr *)&address, &size))
        fail("cannot open a loopback socket", strerror(errno));
    if (setsockopt(descriptor, SOL_SOCKET, SO_RCVBUFFORCE, &BUFFER, sizeof BUFFER))
        setsockopt(descriptor, SOL_SOCKET, SO_RCVBUF, &BUFFER, sizeof BUFFER);
    self->port = ntohs(address.sin_port);
    return self;
}

char *begin_datagram(Socket *self) { return self->datagrams[self->waiting]; }

void end_datagram(Socket *self, const char *end, uint32_t source) {
    int i = self->waiting++;
    self->vectors[i] = (struct iovec){self->datagrams[i], end - self->datagrams[i]};
    struct msghdr *header = &self->headers[i].msg_hdr;
    *header = (struct msghdr){.msg_name = &run.proxy, .msg_namelen = sizeof run.proxy,
                              .msg_iov = &self->vectors[i], .msg_iovlen = 1,
                              .msg_control = self->sources[i],
                              .msg_controllen = sizeof self->sources[i]};
    struct in_pktinfo from = {.ipi_spec_dst.s_addr = htonl(source)};
    struct cmsghdr *control = CMSG_FIRSTHDR(header);
    control->cmsg_len = CMSG_LEN(sizeof from);
    control->cmsg_level = IPPROTO_IP;
    control->cmsg_type = IP_PKTINFO;
    memcpy(CMSG_DATA(control), &from, sizeof from);
    if (self->waiting == BATCH) flush(self);
}

void flush(Socket *self) {
    if (!self->waiting) return;
    int sent = sendmmsg(self->descriptor, self->headers, self->waiting, 0);
    self->unsent += self->waiting - (sent < 0 ? 0 : sent);
    self->waiting = 0;
}

/* What it gives is ended by a NUL, and lasts until the next call. */
int receive(Socket *self, Text received[BATCH]) {
    static char datagrams[BATCH][LARGEST_DATAGRAM];
    static struct iovec vectors[BATCH];
    static struct mmsghdr headers[BATCH];
    if (!vectors[0].iov_base)
        for (int i = 0; i < BATCH; i++) {
            vectors[i] = (struct iovec){datagrams[i], LARGEST_DATAGRAM - 1};
            headers[i].msg_hdr = (struct msghdr){.msg_iov = &vectors[i], .msg_iovlen = 1};
        }
    int count = recvmmsg(self->descriptor, headers, BATCH, MSG_DONTWAIT, NULL);
    for (int i = 0; i < count; i++) {
        datagrams[i][headers[i].msg_len] = 0;
        received[i] = (Text){datagrams[i], headers[i].msg_len};
    }
    return count < 0 ? 0 : count;
}

long drops(const Socket *self) {
    uint32_t memory[SK_MEMINFO_VARS];
    socklen_t size = sizeof memory;
    if (getsockopt(self->descriptor, SOL_SOCKET, SO_MEMINFO, memory, &size))
        fail("cannot read a socket's drops", strerror(errno));
    return memory[SK_MEMINFO_DROPS] + self->unsent;
}
