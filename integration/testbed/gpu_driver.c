// A stand-in for NVIDIA's libcuda and libnvidia-ml and, if it is preloaded, for the module's ioctls.
// gpu_daemon.py plays the GPUs, and so holds their memory. A process has one GPU and one allocation.
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <libgen.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

enum { OK, INVALID_VALUE, NO_MEMORY, NOT_INITIALIZED, NO_DEVICE = 100, BROKEN = 304, ILLEGAL_STATE = 401 };
enum { NOT_FOUND = 500, NOT_READY = 600, NOT_SUPPORTED = 801 };
enum { RUNNING, LOCKED, CHECKPOINTED };
enum { STATE, LOCK, CHECKPOINT, RESTORE, UNLOCK };
typedef struct { char bytes[16]; } Uuid;
typedef struct { Uuid uuid; uint64_t device, free; int number, is_split; char name[64], text[64]; } Gpu;
typedef struct { uint64_t tag; int call, value; Uuid pairs[8][2]; } Message;

static Dl_info self(void) {
  Dl_info found;
  dladdr(self, &found);
  return found;
}

// Sends a line and `data` to the daemon. Returns its status, with its answer in `reply`.
static int ask(const void *data, size_t size, void *reply, size_t room, const char *format, ...) {
  struct sockaddr_un address = {AF_UNIX};
  char path[80];
  snprintf(path, sizeof path, "%s", self().dli_fname);
  snprintf(address.sun_path, sizeof address.sun_path, "%s/gpu.sock", dirname(path));
  int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), status = BROKEN;
  va_list words;
  va_start(words, format);
  if (!connect(fd, (void *)&address, sizeof address)) {
    vdprintf(fd, format, words);
    dprintf(fd, "\n");
    for (ssize_t sent = 0; size && (sent = write(fd, data, size)) > 0; size -= sent) data += sent;
    shutdown(fd, SHUT_WR);
    if (read(fd, &status, sizeof status) == sizeof status)
      for (ssize_t got = 0; room && (got = read(fd, reply, room)) > 0; room -= got) reply += got;
  }
  va_end(words);
  close(fd);
  return status;
}
#define ASK(...) ask(NULL, 0, NULL, 0, __VA_ARGS__)
#define GET(into, ...) ask(NULL, 0, into, sizeof *(into), __VA_ARGS__)

// In a CUDA process.

static pthread_mutex_t calls = PTHREAD_MUTEX_INITIALIZER, heap = PTHREAD_MUTEX_INITIALIZER;
static int owner, state, requests[2], replies[2], devices[3], seen_count, has_imported, has_managed, is_broken;
static Uuid seen[8];
static size_t size;
static void *saved, *const RESERVED = (void *)0x204a00000;

static int open_device(Gpu *gpu) {
  char path[32];
  struct stat found;
  snprintf(path, sizeof path, "/dev/nvidia%d", gpu->number);
  return !stat(path, &found) && found.st_rdev == gpu->device ? open(path, O_RDWR | O_CLOEXEC) : -1;
}

static int attach(Uuid *wanted) {
  Gpu gpu;
  for (int index = 0; !GET(&gpu, "gpu %d", index); index++) {
    if (memcmp(&gpu.uuid, wanted, sizeof *wanted) || (devices[0] = open_device(&gpu)) < 0) continue;
    devices[1] = open("/dev/nvidiactl", O_RDWR | O_CLOEXEC);
    devices[2] = open("/dev/nvidia-uvm", O_RDWR | O_CLOEXEC);
    if (mmap(RESERVED, 4096, PROT_READ, MAP_PRIVATE | MAP_FIXED, devices[2], 0) != RESERVED) return NO_DEVICE;
    return ASK("attach %d %zu", index, size);
  }
  return INVALID_VALUE;
}

static int checkpoint(void) {
  int status = has_managed ? NOT_SUPPORTED : ASK("fault checkpoint");
  if (status) return status;
  saved = mmap(NULL, size + 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  ask(NULL, 0, saved, size, "read");
  ASK("detach");
  munmap(RESERVED, 4096);
  for (int each = 0; each < 3; each++) close(devices[each]);
  return OK;
}

static int restore(Message *message) {
  Uuid now[8];
  if (is_broken) return BROKEN;
  if (has_imported || (message->value && message->value != seen_count)) return INVALID_VALUE;
  memcpy(now, seen, sizeof seen);
  for (int each = 0, pair; message->value && each < seen_count; each++) {
    for (pair = 0; pair < seen_count && memcmp(message->pairs[pair], seen + each, sizeof *seen); pair++) {}
    if (pair == seen_count) return INVALID_VALUE;
    now[each] = message->pairs[pair][1];
  }
  pthread_mutex_lock(&heap);
  pthread_mutex_unlock(&heap);
  int status = ASK("fault restore") ?: attach(now);
  is_broken = status == NO_MEMORY;
  if (status) return status;
  memcpy(seen, now, sizeof seen);
  ask(saved, size, NULL, 0, "write");
  munmap(saved, size + 1);
  return OK;
}

static int obey(Message *message) {
  static const int before[] = {0, RUNNING, LOCKED, CHECKPOINTED, LOCKED};
  static const int after[] = {0, LOCKED, CHECKPOINTED, LOCKED, RUNNING};
  struct timespec until;
  clock_gettime(CLOCK_REALTIME, &until);
  until.tv_sec += message->value ? message->value / 1000 + 1 : 3600;
  if (message->call == STATE) return message->value = state, OK;
  if (state != before[message->call]) return ILLEGAL_STATE;
  int status = message->call == LOCK         ? (pthread_mutex_timedlock(&calls, &until) ? NOT_READY : OK)
               : message->call == CHECKPOINT ? checkpoint()
               : message->call == RESTORE    ? restore(message)
                                             : pthread_mutex_unlock(&calls);
  if (!status) state = after[message->call];
  return status;
}

static void *serve(void *unused) {
  for (Message message; read(requests[0], &message, sizeof message) == sizeof message;) {
    message.call = obey(&message);
    if (write(replies[1], &message, sizeof message) < 0) break;
  }
  return unused;
}

int cuInit(unsigned flags) {
  Gpu gpu;
  return owner && owner != getpid() ? NOT_INITIALIZED : GET(&gpu, "gpu 0");
}

int cuDevicePrimaryCtxRetain(void **context, int device) {
  Gpu gpu;
  pthread_t thread;
  char name[16];
  for (int index = 0, fd; !GET(&gpu, "gpu %d", index); index++)
    if ((fd = open_device(&gpu)) >= 0) close(fd), seen[seen_count++] = gpu.uuid;
  if (owner || !seen_count || attach(seen) || pipe2(requests, O_CLOEXEC) || pipe2(replies, O_CLOEXEC))
    return NO_DEVICE;
  owner = getpid();
  pthread_create(&thread, NULL, serve, NULL);
  snprintf(name, sizeof name, "cuda%05x%05x", requests[1] & 0xfffff, replies[0] & 0xfffff);
  return pthread_setname_np(thread, name);
}

#define CALL(work) \
  if (owner != getpid()) return NOT_INITIALIZED; \
  pthread_mutex_lock(&calls); \
  int status = (work); \
  pthread_mutex_unlock(&calls); \
  return status

int cuCtxSetCurrent(void *context) { return OK; }
int cuMemAlloc_v2(uint64_t *at, size_t bytes) { CALL(ASK("resize %zu", size = bytes)); }
int cuMemcpyHtoD_v2(uint64_t at, void *data, size_t bytes) { CALL(ask(data, bytes, NULL, 0, "write")); }
int cuMemcpyDtoH_v2(void *data, uint64_t at, size_t bytes) { CALL(ask(NULL, 0, data, bytes, "read")); }
int cuIpcOpenMemHandle_v2(void) { CALL((has_imported = 1, ASK("imported"))); }
int cuMemAllocManaged(void) { CALL(!(has_managed = !!mmap(NULL, 4096, PROT_READ, MAP_PRIVATE, devices[2], 0))); }
// A kernel that runs for so long, and a thread of the job's that has a lock which the driver needs too.
int standInWork(unsigned seconds) { CALL(sleep(seconds)); }
int standInHold(int holds) { return (holds ? pthread_mutex_lock : pthread_mutex_unlock)(&heap); }

// In a process that checkpoints another.

static int find(int pid, int *thread, unsigned pipes[2]) {
  char path[300];
  int status = NOT_INITIALIZED;
  snprintf(path, sizeof path, "/proc/%d/task", pid);
  DIR *threads = opendir(path);
  for (struct dirent *each; threads && status && (each = readdir(threads));) {
    snprintf(path, sizeof path, "/proc/%d/task/%s/comm", pid, each->d_name);
    FILE *file = fopen(path, "r");
    if (file && fscanf(file, "cuda%5x%5x", pipes, pipes + 1) == 2) *thread = atoi(each->d_name), status = OK;
    if (file) fclose(file);
  }
  if (threads) closedir(threads);
  return status;
}

static int tell(int pid, Message *message) {
  unsigned pipes[2];
  int thread, fds[2], status = find(pid, &thread, pipes);
  char path[64];
  struct timespec now;
  if (status) return status;
  for (int each = 0; each < 2; each++) {
    snprintf(path, sizeof path, "/proc/%d/fd/%u", pid, pipes[each]);
    fds[each] = open(path, each ? O_RDONLY : O_WRONLY);
  }
  clock_gettime(CLOCK_REALTIME, &now);
  uint64_t tag = message->tag = now.tv_sec * 1000000000ull + now.tv_nsec;
  status = write(fds[0], message, sizeof *message) < 0 ? BROKEN : -1;
  // The replies to callers that were killed come first.
  while (status < 0)
    status = read(fds[1], message, sizeof *message) <= 0 ? BROKEN : message->tag == tag ? message->call : -1;
  close(fds[0]), close(fds[1]);
  return status;
}

int cuCheckpointProcessGetRestoreThreadId(int pid, int *thread) { return find(pid, thread, (unsigned[2]){}); }
int cuCheckpointProcessLock(int pid, int *timeout) { return tell(pid, &(Message){0, LOCK, *timeout}); }
int cuCheckpointProcessCheckpoint(int pid, void *unused) { return tell(pid, &(Message){0, CHECKPOINT}); }
int cuCheckpointProcessUnlock(int pid, void *unused) { return tell(pid, &(Message){0, UNLOCK}); }

int cuCheckpointProcessGetState(int pid, int *found) {
  Message message = {0, STATE};
  int status = tell(pid, &message);
  return *found = message.value, status;
}

typedef struct { Uuid *pairs; unsigned count; } RestoreArguments;
int cuCheckpointProcessRestore(int pid, RestoreArguments *arguments) {
  Message message = {0, RESTORE, arguments->count};
  if (arguments->count) memcpy(message.pairs, arguments->pairs, arguments->count * sizeof *message.pairs);
  return tell(pid, &message);
}

int cuGetProcAddress_v2(const char *name, void **found, int version, uint64_t flags, int *how) {
  *found = dlsym(dlopen(self().dli_fname, RTLD_NOW | RTLD_NOLOAD), name);
  return *found ? OK : NOT_FOUND;
}

// The management library. A handle is an index, plus one.

#define OF_GPU(work) Gpu gpu; return GET(&gpu, "gpu %ld", handle - 1) ? 999 : ((work), OK)
int nvmlInitWithFlags(unsigned flags) { return ASK("fault management"); }
const char *nvmlErrorString(int status) { return "Driver/library version mismatch"; }
int nvmlSystemGetDriverVersion(char *text, unsigned room) { return ask(NULL, 0, text, room, "version"); }
int nvmlDeviceGetCount_v2(int *count) { return GET(count, "count"); }
int nvmlDeviceGetHandleByIndex_v2(unsigned index, long *handle) { return *handle = index + 1, OK; }
int nvmlDeviceGetUUID(long handle, char *text, unsigned room) { OF_GPU(strcpy(text, gpu.text)); }
int nvmlDeviceGetName(long handle, char *text, unsigned room) { OF_GPU(strcpy(text, gpu.name)); }
int nvmlDeviceGetMinorNumber(long handle, int *number) { OF_GPU(*number = gpu.number); }
int nvmlDeviceGetMigMode(long handle, int *now, int *next) { OF_GPU(*now = *next = gpu.is_split); }
int nvmlDeviceGetMemoryInfo(long handle, uint64_t *sizes) { OF_GPU(sizes[1] = gpu.free); }

static int processes(const char *kind, long handle, unsigned *count, void *list) {
  struct { uint64_t count; char entries[32][24]; } found;
  GET(&found, "%s %ld", kind, handle - 1);
  int fits = found.count <= *count;
  if (fits && list) memcpy(list, found.entries, found.count * 24);
  return *count = found.count, fits ? OK : 7;
}
int nvmlDeviceGetComputeRunningProcesses_v3(long h, unsigned *n, void *l) { return processes("users", h, n, l); }
int nvmlDeviceGetMPSComputeRunningProcesses_v3(long h, unsigned *n, void *l) { return processes("mps", h, n, l); }

// The module: enough to ask for the memory that a process has from others.

typedef struct { uint32_t client, parent, object, class; uint32_t *parameters; uint32_t size, status; } Request;
int ioctl(int fd, unsigned long call, Request *it) {
  if ((uint32_t)call == 0xC020462B) {
    it->status = ASK("fault module") || (it->class == 0x80 && (it->size != 56 || it->parameters[0]));
    it->object = it->class == 0x41 ? 1 : it->object;
  } else if ((uint32_t)call == 0xC020462A) {
    it->status = it->object != 0x2080018E || it->size != 14408 || it->parameters[0] != 1;
    it->parameters[10] = ASK("has_imported %u", it->parameters[2]) << 20;
  } else {
    return syscall(SYS_ioctl, fd, call, it);
  }
  return 0;
}
