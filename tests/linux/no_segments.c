/* Preloaded, this refuses UDP_SEGMENT as Linux does where a driver cannot checksum, or IPsec is in the way. */

#define _GNU_SOURCE
#include <errno.h>
#include <netinet/udp.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t sendmsg(int descriptor, const struct msghdr *message, int flags) {
    for (struct cmsghdr *each = CMSG_FIRSTHDR(message); each; each = CMSG_NXTHDR((struct msghdr *)message, each))
        if (each->cmsg_level == SOL_UDP && each->cmsg_type == UDP_SEGMENT) {
            errno = EIO;
            return -1;
        }
    return syscall(SYS_sendmsg, descriptor, message, flags);
}

int sendmmsg(int descriptor, struct mmsghdr *messages, unsigned count, int flags) {
    for (unsigned sent = 0; sent < count; sent++)
        if (sendmsg(descriptor, &messages[sent].msg_hdr, flags) < 0)
            return sent ? (int)sent : -1;
    return count;
}
