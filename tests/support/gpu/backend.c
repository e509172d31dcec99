// GPUs for the llama.cpp in the xllamacpp wheel. They compute on the CPU, so answers are real.
// Each has a size, which all processes share, and an allocation beyond it fails.
//
// A process keeps what it holds of a GPU as the length of the file LEDGER/NAME.PID.
// The tables below follow version 3 of ggml's backend interface, for which the wheel has no header.

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { INTERFACE_VERSION = 3, CARD = 1, INTEGRATED = 2, MOST_GPUS = 4 };

typedef struct Gpu Gpu;
typedef struct { void *name, *allocate, *others[5], *is_host; Gpu *gpu; void *context; } BufferType;
typedef struct Buffer { void (*release)(struct Buffer *); void *others[10]; BufferType *type; void *context; size_t size; } Buffer;
typedef struct { void *guid, *calls[16]; Gpu *gpu; } Stream;
typedef struct { int version; void *name, *count, *get, *find_function, *context; } Registry;
typedef struct { char *name, *description; size_t free, total; int kind; char *id; bool abilities[5]; } Properties;

struct Gpu {
    struct {
        void *name, *description, *memory, *kind, *properties, *new_stream, *buffer_type, *unused[2];
        void *runs_operation, *takes_buffer_type, *more_unused[4];
    } calls;
    Registry *registry;
    void *context;
    BufferType buffer_type;
    Properties properties;
    size_t held;
};

extern Registry *ggml_backend_cpu_reg(void);
extern Stream *ggml_backend_cpu_init(void);
extern BufferType *ggml_backend_cpu_buffer_type(void);
extern Buffer *ggml_backend_buft_alloc_buffer(BufferType *, size_t);
extern void ggml_backend_register(Registry *);

static Gpu gpus[MOST_GPUS];
static size_t gpu_count;
static const char *ledger;
static Registry registry;
static void (*release_in_ram)(Buffer *);

static size_t free_bytes(Gpu *gpu) {
    size_t used = 0;
    DIR *folder = opendir(ledger);
    for (struct dirent *entry; (entry = readdir(folder));) {
        char name[64];
        int pid;
        struct stat file;
        bool is_of_this_gpu = sscanf(entry->d_name, "%63[^.].%d", name, &pid) == 2 && !strcmp(name, gpu->properties.name);
        if (is_of_this_gpu && kill(pid, 0) == 0 && fstatat(dirfd(folder), entry->d_name, &file, 0) == 0)
            used += file.st_size;
    }
    closedir(folder);
    return used < gpu->properties.total ? gpu->properties.total - used : 0;
}

static void hold(Gpu *gpu, size_t bytes) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s.%d", ledger, gpu->properties.name, getpid());
    int file = open(path, O_WRONLY | O_CREAT, 0600);
    if (ftruncate(file, bytes)) abort();
    close(file);
    gpu->held = bytes;
}

static void release(Buffer *buffer) {
    hold(buffer->type->gpu, buffer->type->gpu->held - buffer->size);
    release_in_ram(buffer);
}

static Buffer *allocate(BufferType *type, size_t size) {
    if (size > free_bytes(type->gpu)) {
        fprintf(stderr, "%s is out of memory\n", type->gpu->properties.name);
        return NULL;
    }
    Buffer *buffer = ggml_backend_buft_alloc_buffer(ggml_backend_cpu_buffer_type(), size);
    if (!buffer) return NULL;
    release_in_ram = buffer->release;
    buffer->release = release;
    buffer->type = type;
    hold(type->gpu, type->gpu->held + size);
    return buffer;
}

static void tell_memory(Gpu *gpu, size_t *free, size_t *total) {
    *free = free_bytes(gpu);
    *total = gpu->properties.total;
}

static void tell_properties(Gpu *gpu, Properties *properties) {
    *properties = gpu->properties;
    properties->free = free_bytes(gpu);
}

static Stream *new_stream(Gpu *gpu) {
    Stream *stream = ggml_backend_cpu_init();
    stream->gpu = gpu;
    return stream;
}

static const char *name_of(Gpu *gpu) { return gpu->properties.name; }
static const char *description_of(Gpu *gpu) { return gpu->properties.description; }
static int kind_of(Gpu *gpu) { return gpu->properties.kind; }
static BufferType *buffer_type_of(Gpu *gpu) { return &gpu->buffer_type; }
static const char *name_of_type(BufferType *type) { return name_of(type->gpu); }
static bool always(void) { return true; }
static bool is_its_own(Gpu *gpu, BufferType *type) { return type == &gpu->buffer_type; }
static const char *name_of_registry(void) { return "Test"; }
static size_t count_gpus(void) { return gpu_count; }
static Gpu *get_gpu(Registry *_, size_t index) { return &gpus[index]; }

// Of the CPU's extra functions, llama.cpp needs only the one that sets the number of threads.
static void *find_function(Registry *_, const char *name) {
    void *(*find_on_the_cpu)(Registry *, const char *) = ggml_backend_cpu_reg()->find_function;
    return strstr(name, "set_n_threads") ? find_on_the_cpu(ggml_backend_cpu_reg(), name) : NULL;
}

void add_gpu(const char *name, const char *description, size_t total, bool is_integrated) {
    Gpu *gpu = &gpus[gpu_count++];
    *gpu = (Gpu){
        .calls = {name_of, description_of, tell_memory, kind_of, tell_properties, new_stream, buffer_type_of,
                  .runs_operation = always, .takes_buffer_type = is_its_own},
        .registry = &registry,
        .buffer_type = *ggml_backend_cpu_buffer_type(),
        .properties = {strdup(name), strdup(description), total, total, is_integrated ? INTEGRATED : CARD,
                       .abilities = {[4] = true}},  // It can load from a mapped file.
    };
    gpu->buffer_type.name = name_of_type;
    gpu->buffer_type.allocate = allocate;
    gpu->buffer_type.is_host = NULL;
    gpu->buffer_type.gpu = gpu;
}

bool register_gpus(const char *ledger_folder) {
    if (ggml_backend_cpu_reg()->version != INTERFACE_VERSION) return false;
    ledger = strdup(ledger_folder);
    registry = (Registry){INTERFACE_VERSION, name_of_registry, count_gpus, get_gpu, find_function};
    ggml_backend_register(&registry);
    return true;
}
