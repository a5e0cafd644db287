// Preloaded into a daemon, so that a test can cut its power, or kill it at a chosen step. See disk_faults.rs.

#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static atomic_long steps;

static void count_step(void) {
    const char *last = getenv("DISK_FAULTS_KILL_AT");
    if (last && ++steps == atol(last)) kill(getpid(), SIGKILL);
}

// Copies the file into the platter's folder, under the number of its inode.
static void keep(int fd) {
    const char *platter = getenv("DISK_FAULTS_PLATTER");
    struct stat status;
    if (!platter || fstat(fd, &status) != 0 || !S_ISREG(status.st_mode)) return;

    char source[64], pin[4096], draft[4096], kept[4096], block[65536];
    snprintf(source, sizeof source, "/proc/self/fd/%d", fd);
    snprintf(pin, sizeof pin, "%s/pin-%lu", platter, status.st_ino);
    snprintf(draft, sizeof draft, "%s/draft-%d", platter, gettid());
    snprintf(kept, sizeof kept, "%s/%lu", platter, status.st_ino);
    // A second link keeps the number from going to another file.
    linkat(AT_FDCWD, source, AT_FDCWD, pin, AT_SYMLINK_FOLLOW);

    int from = open(source, O_RDONLY), to = open(draft, O_WRONLY | O_CREAT | O_TRUNC, 0600);
    if (from < 0 || to < 0 || ftruncate(to, status.st_size) != 0) abort();
    for (off_t at = 0; (at = lseek(from, at, SEEK_DATA)) >= 0;) {
        ssize_t count = pread(from, block, sizeof block, at);
        if (count <= 0) break;
        if (pwrite(to, block, count, at) != count) abort();
        at += count;
    }
    close(from);
    close(to);
    if (renameat(AT_FDCWD, draft, AT_FDCWD, kept) != 0) abort();
}

int fsync(int fd) {
    count_step();
    keep(fd);
    return syscall(SYS_fsync, fd);
}

int fdatasync(int fd) {
    count_step();
    keep(fd);
    return syscall(SYS_fdatasync, fd);
}

int rename(const char *from, const char *to) {
    count_step();
    return renameat(AT_FDCWD, from, AT_FDCWD, to);
}
