/*
 * Makes the CPUID instruction trap, and answers it as a CPU of one x86-64 level would. Built once for each LEVEL.
 *
 * A job's processes load it twice. As LD_AUDIT it sets the trap before any library is relocated, which is when
 * indirect functions ask the CPU. As LD_PRELOAD it keeps SIGSEGV, by which the trap arrives, from being blocked or
 * taken over. It needs no libc, so that one file serves glibc and musl.
 *
 * tardis/carry/process/cpuid.py knows a trapped process by a shared mapping of this file.
 */
#define EXPORTED __attribute__((visibility("default")))
#define OPTIONAL extern __attribute__((weak, visibility("default")))

enum { OPEN = 2, CLOSE = 3, MMAP = 9, MUNMAP = 11, SIGACTION = 13, SIGPROCMASK = 14, ARCH_PRCTL = 158 };
enum { GETTID = 186, TKILL = 200, GET_CPUID = 0x1011, SET_CPUID = 0x1012, READ_AND_RUN = 5, SHARED = 1, CLOEXEC = 0x80000 };
enum { SEGV = 11, UNBLOCK = 1, FROM_KERNEL = 0x80, DEFAULT = 0, IGNORE = 1, RBX = 11, RDX, RAX, RCX, RSP, RIP };
enum { SIGINFO = 4, RESTORER = 1 << 26, ONSTACK = 1 << 27, RESTART = 1 << 28, NODEFER = 1 << 30, ONCE = 1u << 31 };

typedef unsigned long word;
struct info { int signal, error, code; };
struct context { word flags, link, stack[3], registers[23]; };
struct kernel_action { word handler, flags, restorer, mask; };
struct action { word handler, mask[16]; unsigned flags; word restorer; };

OPTIONAL int __sigaction(int, const struct action *, struct action *);
OPTIONAL word bsd_signal(int, word), sysv_signal(int, word);
OPTIONAL void *dlsym(void *, const char *);
OPTIONAL int *__errno_location(void);
extern const char __ehdr_start[] __attribute__((visibility("hidden"))), _etext[] __attribute__((visibility("hidden")));
void return_from_signal(void) __attribute__((visibility("hidden")));

/* Unwinders know a signal's frame by these very bytes, and look for its end one byte earlier. */
__asm__(".text; nop; return_from_signal: movq $15, %rax; syscall");

static const word SEGV_BIT = 1ul << (SEGV - 1);
/* What the program has asked for SIGSEGV, unless that is the default. */
static struct action wanted;
static int is_preloaded, is_glibc_held;

static long call(long number, long a, long b, long c, long d, long e) {
  register long r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = 0;
  __asm__ volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9) : "rcx", "r11", "memory");
  return number;
}

/* The bits that stay are the level's, and those that describe the machine and name no instruction. */
static void hide(unsigned leaf, unsigned subleaf, unsigned *a, unsigned *b, unsigned *c, unsigned *d) {
  if (leaf == 1) {
    *c &= 0x80b82201 | (LEVEL >= 3 ? 0x3c401000 : 0);
  } else if (leaf == 7 && subleaf == 0) {
    *a = *c = *d = 0;
    *b &= 0x200 | (LEVEL >= 3 ? 0x128 : 0) | (LEVEL >= 4 ? 0xd0030000 : 0);
  } else if (leaf == 0xd && subleaf == 1) {
    *a = 0;
  } else if (leaf == 0x80000001) {
    *c &= 0x400003 | (LEVEL >= 3 ? 0x20 : 0);
    *d &= ~0xc0400000;
  } else if (leaf == 0x80000008) {
    *b = 0;
  } else if (leaf == 7 || leaf == 0x19 || leaf == 0x1d || leaf == 0x1e || leaf == 0x24 || leaf == 0x80000021) {
    *a = *b = *c = *d = 0;
  }
}

static int answered(const struct info *info, struct context *context) {
  word *registers = context->registers;
  const unsigned char *at = (const unsigned char *)registers[RIP];
  if (info->code != FROM_KERNEL || at[0] != 0x0f || at[1] != 0xa2) return 0;
  unsigned leaf = registers[RAX], subleaf = registers[RCX], a = leaf, b, c = subleaf, d;
  call(ARCH_PRCTL, SET_CPUID, 1, 0, 0, 0);
  __asm__ volatile("cpuid" : "+a"(a), "=b"(b), "+c"(c), "=d"(d));
  call(ARCH_PRCTL, SET_CPUID, 0, 0, 0, 0);
  hide(leaf, subleaf, &a, &b, &c, &d);
  registers[RAX] = a, registers[RBX] = b, registers[RCX] = c, registers[RDX] = d;
  registers[RIP] += 2;
  return 1;
}

static void install(word handler, word restorer, unsigned flags, word mask) {
  struct kernel_action action = {handler, flags | SIGINFO | RESTORER | NODEFER, restorer, mask & ~SEGV_BIT};
  call(SIGACTION, SEGV, (long)&action, 0, 8, 0);
}

/* A fault comes again once its handler has returned. A signal that was sent does not. */
static void die(const struct info *info) {
  install(DEFAULT, 0, 0, 0);
  if (info->code <= 0 || info->code == FROM_KERNEL) call(TKILL, call(GETTID, 0, 0, 0, 0, 0), SEGV, 0, 0, 0);
}

/* This reads no variable. It also runs in the shared mapping, and a child of vfork that asks for the default
 * must leave its parent's `wanted` alone. */
static void answer_or_die(int signal, struct info *info, struct context *context) {
  if (!answered(info, context)) die(info);
}

static void answer_or_pass_on(int signal, struct info *info, struct context *context) {
  word handler = wanted.handler;
  if (answered(info, context) || (handler == IGNORE && info->code <= 0)) return;
  if (handler == IGNORE) return die(info);
  if (wanted.flags & ONCE) install((word)answer_or_die, (word)return_from_signal, ONSTACK, 0);
  ((void (*)(int, struct info *, struct context *))handler)(signal, info, context);
}

/* The loader unmaps an auditor that declines, so the handler runs in a mapping of its own. */
static void set_trap(void) {
  long fd = call(OPEN, (long)PATH, CLOEXEC, 0, 0, 0), size = _etext - __ehdr_start;
  long copy = call(MMAP, 0, size, READ_AND_RUN, SHARED, fd), shift = copy - (long)__ehdr_start;
  call(CLOSE, fd, 0, 0, 0, 0);
  if (copy < 0) return;
  if (call(ARCH_PRCTL, SET_CPUID, 0, 0, 0, 0)) return (void)call(MUNMAP, copy, size, 0, 0, 0);
  install((word)answer_or_die + shift, (word)return_from_signal + shift, ONSTACK, 0);
  call(SIGPROCMASK, UNBLOCK, (long)&SEGV_BIT, 0, 8, 0);
}

static void clear_trap(void) {
  struct kernel_action now;
  call(SIGACTION, SEGV, 0, (long)&now, 8, 0);
  call(ARCH_PRCTL, SET_CPUID, 1, 0, 0, 0);
  install(DEFAULT, 0, 0, 0);
  call(MUNMAP, now.handler - ((word)answer_or_die - (word)__ehdr_start), _etext - __ehdr_start, 0, 0, 0);
}

static int starts_with(const char *text, const char *start) {
  while (*start && *text == *start) text++, start++;
  return !*start;
}

static int has(const char *variable, const char *name, const char *part) {
  for (const char *at = variable; *at && starts_with(variable, name); at++)
    if (starts_with(at, part)) return 1;
  return 0;
}

__attribute__((constructor)) static void start(int count, char **words, char **variables) {
  if (__errno_location) {
    /* musl has no auditors, and no indirect functions either. */
    if (!__sigaction) set_trap();
  } else if (call(ARCH_PRCTL, GET_CPUID, 0, 0, 0, 0) == 0) {
    /* A program without libc, such as a position-independent one in Go, takes SIGSEGV without asking. */
    clear_trap();
  } else {
    /* This is the auditor. A script may have replaced the variable that guards SIGSEGV, or the one that holds
     * the loader, which has asked the CPU by now. */
    for (; *variables; variables++) {
      is_preloaded |= has(*variables, "LD_PRELOAD=", PATH);
      is_glibc_held |= has(*variables, "GLIBC_TUNABLES=", "glibc.cpu.hwcaps=-RTM,");
    }
  }
}

/* Declining spares each call of the program's the loader's slow path. */
EXPORTED unsigned la_version(unsigned version) {
  if (is_preloaded && is_glibc_held) set_trap();
  return 0;
}

EXPORTED int sigaction(int signal, const struct action *new, struct action *old) {
  if (signal != SEGV) {
    int (*real)(int, const struct action *, struct action *) = __sigaction ?: dlsym((void *)-1, "sigaction");
    return real(signal, new, old);
  }
  struct kernel_action now;
  call(SIGACTION, SEGV, 0, (long)&now, 8, 0);
  struct action before = now.handler == (word)answer_or_pass_on ? wanted : (struct action){0};
  if (new && new->handler != DEFAULT) {
    wanted = *new;
    install((word)answer_or_pass_on, (word)return_from_signal, new->flags & ~ONCE, new->mask[0]);
  } else if (new) {
    install((word)answer_or_die, (word)return_from_signal, ONSTACK, 0);
  }
  if (old) *old = before;
  return 0;
}

static word take_segv(word handler, unsigned flags) {
  struct action action = {handler, .flags = flags};
  sigaction(SEGV, &action, &action);
  return action.handler;
}

EXPORTED word signal(int number, word handler) {
  return number == SEGV ? take_segv(handler, RESTART) : bsd_signal(number, handler);
}

EXPORTED word __sysv_signal(int number, word handler) {
  return number == SEGV ? take_segv(handler, ONCE) : (sysv_signal ?: bsd_signal)(number, handler);
}

/* Both libcs keep signals 32 and 33 for themselves. */
EXPORTED int pthread_sigmask(int how, const word *set, word *old) {
  word allowed = set ? *set & ~(SEGV_BIT | 3ul << 31) : 0;
  return -call(SIGPROCMASK, how, set ? (long)&allowed : 0, (long)old, 8, 0);
}

EXPORTED int sigprocmask(int how, const word *set, word *old) {
  int error = pthread_sigmask(how, set, old);
  if (error) *__errno_location() = error;
  return error ? -1 : 0;
}
