/* The Gram matrix B'B of a block of rows, from entries rounded to 16-bit integers. gram16.py is its only caller.
 *
 * `pack` cuts B into panels of 48 columns. A panel is a line of 48 words for each pair of rows; a word holds one
 * column's two entries, which one instruction multiplies with another pair and adds. Each column is scaled so that its
 * norm within any segment of 128 rows is under 2^15.5. So a segment's sums fit 32 bits and are exact, and every
 * instruction set gives the same result.
 */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define EACH_LANE for (int lane = 0; lane < PANEL; lane++)

enum { PANEL = 48, SEGMENT = 128, SEGMENT_PAIRS = SEGMENT / 2 };
#define LARGEST_NORM 46000.f /* rounding adds under 6, and 46341 squared would overflow */
#define LARGEST_ENTRY 32760.f
#define SMALLEST_UNIT 1e-30f /* smaller columns count as zero */

typedef Py_ssize_t Size;
typedef int32_t Line[PANEL];
typedef float Floats[PANEL];

typedef struct {
    const char *values;
    Size rows, columns, row_stride, column_stride; /* the strides are in bytes */
} Block;

/* A piece of B'B. It starts at multiples of PANEL, and `out` holds it in C order. */
typedef struct {
    Size first_row, rows, first_column, columns;
    float *out;
} Tile;

/* sums[i][j] += the product of column i of `left` and column j of `right`, over one segment. */
typedef void Products(const Line *left, const Line *right, Floats *sums);

static Size padded_rows(Size rows) { return (rows + SEGMENT - 1) / SEGMENT * SEGMENT; }

static Size count_panels(Size columns) { return (columns + PANEL - 1) / PANEL; }

/* Copy the panel that starts at column `first` into C order. What lies outside the block becomes zero. */
INLINE void gather_panel(const Block *block, Size first, Floats *panel) {
    const Size width = block->columns - first < PANEL ? block->columns - first : PANEL;
    const Size zero_from = width < PANEL ? 0 : block->rows;
    memset(panel + zero_from, 0, (padded_rows(block->rows) - zero_from) * sizeof *panel);
    const char *corner = block->values + first * block->column_stride;
    if (block->column_stride == sizeof(float) && width == PANEL) {
        for (Size row = 0; row < block->rows; row++) memcpy(panel[row], corner + row * block->row_stride, sizeof *panel);
        return;
    }
    for (Size top = 0; top < block->rows; top += SEGMENT) { /* a piece at a time stays in the nearest cache */
        const Size bottom = top + SEGMENT < block->rows ? top + SEGMENT : block->rows;
        for (Size lane = 0; lane < width; lane++) {
            const char *column = corner + lane * block->column_stride;
            for (Size row = top; row < bottom; row++)
                memcpy(&panel[row][lane], column + row * block->row_stride, sizeof(float));
        }
    }
}

/* Find the value that the integer 1 stands for in each column. It is infinite if the column's squares overflow. */
INLINE void find_units(const Floats *panel, Size rows, float *restrict units) {
    Floats largest_sum = {0}, largest_entry = {0};
    for (Size top = 0; top < rows; top += SEGMENT) {
        Floats sum = {0};
        for (Size row = top; row < top + SEGMENT; row++)
            EACH_LANE {
                const float size = fabsf(panel[row][lane]);
                sum[lane] += size * size;
                largest_entry[lane] = size > largest_entry[lane] ? size : largest_entry[lane];
            }
        EACH_LANE largest_sum[lane] = sum[lane] > largest_sum[lane] ? sum[lane] : largest_sum[lane];
    }
    EACH_LANE {
        const float by_norm = sqrtf(largest_sum[lane]) / LARGEST_NORM, by_entry = largest_entry[lane] / LARGEST_ENTRY;
        const float unit = by_norm > by_entry ? by_norm : by_entry;
        units[lane] = unit > SMALLEST_UNIT ? unit : SMALLEST_UNIT;
    }
}

/* Adding 1.5 * 2^23 leaves the nearest integer in the lowest bits, and is faster than a conversion. */
INLINE uint32_t nearest(float value) {
    const union { float sum; uint32_t bits; } shifted = {value + 0x1.8p23f};
    return shifted.bits & 0xffff;
}

INLINE void pack_block(const Block *block, Line *restrict lines, float *restrict units, Floats *restrict panel) {
    const Size rows = padded_rows(block->rows);
    for (Size first = 0; first < block->columns; first += PANEL) {
        gather_panel(block, first, panel);
        find_units(panel, rows, units + first);
        Floats factors;
        EACH_LANE factors[lane] = 1 / units[first + lane];
        for (Size row = 0; row < rows; row += 2, lines++)
            EACH_LANE {
                const uint32_t low = nearest(panel[row][lane] * factors[lane]);
                const uint32_t high = nearest(panel[row + 1][lane] * factors[lane]);
                (*lines)[lane] = (int32_t)(low | high << 16);
            }
    }
}

/* Write the square of the tile whose corner is (row, column), as far as it lies inside the tile. */
INLINE void write_square(const Tile *tile, Size row, Size column, const Floats *sums, const float *units) {
    const Size height = tile->rows - row < PANEL ? tile->rows - row : PANEL;
    const Size width = tile->columns - column < PANEL ? tile->columns - column : PANEL;
    const float *row_units = units + tile->first_row + row, *column_units = units + tile->first_column + column;
    const int has_mirror = tile->first_row == tile->first_column && row != column;
    for (Size i = 0; i < height; i++) {
        float *out = tile->out + (row + i) * tile->columns + column;
        for (Size j = 0; j < width; j++) out[j] = sums[i][j] * row_units[i] * column_units[j];
        if (has_mirror)
            for (Size j = 0; j < width; j++) tile->out[(column + j) * tile->columns + row + i] = out[j];
    }
}

/* A tile on the diagonal is symmetric, so only its upper squares are computed. */
INLINE void multiply_tile(const Line *lines, Size pairs, const float *units, const Tile *tile, Products products) {
    for (Size column = 0; column < tile->columns; column += PANEL) {
        const Line *right = lines + (tile->first_column + column) / PANEL * pairs;
        for (Size row = 0; row < tile->rows && tile->first_row + row <= tile->first_column + column; row += PANEL) {
            const Line *left = lines + (tile->first_row + row) / PANEL * pairs;
            Floats sums[PANEL] __attribute__((aligned(64))) = {{0}};
            for (Size pair = 0; pair < pairs; pair += SEGMENT_PAIRS) products(left + pair, right + pair, sums);
            write_square(tile, row, column, sums, units);
        }
    }
}

#define DEFINE_PATH(name, TARGET)                                                                                 \
    TARGET static void pack_##name(const Block *block, Line *lines, float *units, Floats *panel) {               \
        pack_block(block, lines, units, panel);                                                                   \
    }                                                                                                             \
    TARGET static void multiply_##name(const Line *lines, Size pairs, const float *units, const Tile *tile) {    \
        multiply_tile(lines, pairs, units, tile, products_##name);                                                \
    }

#if defined(__x86_64__)
#include <immintrin.h>
#define AVX2 __attribute__((target("avx2")))
#define AVX512 __attribute__((target("avx512f,avx512bw,avx512vnni")))
#define UNROLLED _Pragma("GCC unroll 8")

/* With sums of the intrinsics' own types, GCC copies each from register to register in every turn of the loop. */
typedef uint32_t Eight __attribute__((vector_size(32)));
typedef uint32_t Sixteen __attribute__((vector_size(64)));

/* 4 x 16 sums at a time leave room in the 16 registers for the factors. */
AVX2 INLINE void products_avx2(const Line *left, const Line *right, Floats *sums) {
    for (int top = 0; top < PANEL; top += 4)
        for (int first = 0; first < PANEL; first += 16) {
            Eight exact[4][2] = {0};
            for (int pair = 0; pair < SEGMENT_PAIRS; pair++)
                UNROLLED for (int i = 0; i < 4; i++)
                    UNROLLED for (int h = 0; h < 2; h++) {
                        const __m256i entries = _mm256_loadu_si256((const __m256i *)(right[pair] + first) + h);
                        exact[i][h] += (Eight)_mm256_madd_epi16(entries, _mm256_set1_epi32(left[pair][top + i]));
                    }
            UNROLLED for (int i = 0; i < 4; i++)
                UNROLLED for (int h = 0; h < 2; h++) {
                    float *sum = sums[top + i] + first + 8 * h;
                    _mm256_store_ps(sum, _mm256_load_ps(sum) + _mm256_cvtepi32_ps((__m256i)exact[i][h]));
                }
        }
}

AVX512 INLINE void products_avx512(const Line *left, const Line *right, Floats *sums) {
    for (int top = 0; top < PANEL; top += 8) {
        Sixteen exact[8][3] = {0};
        for (int pair = 0; pair < SEGMENT_PAIRS; pair++)
            UNROLLED for (int i = 0; i < 8; i++)
                UNROLLED for (int h = 0; h < 3; h++) {
                    const __m512i entries = _mm512_loadu_si512(right[pair] + 16 * h);
                    const __m512i repeated = _mm512_set1_epi32(left[pair][top + i]);
                    exact[i][h] = (Sixteen)_mm512_dpwssd_epi32((__m512i)exact[i][h], entries, repeated);
                }
        UNROLLED for (int i = 0; i < 8; i++)
            UNROLLED for (int h = 0; h < 3; h++) {
                float *sum = sums[top + i] + 16 * h;
                _mm512_store_ps(sum, _mm512_load_ps(sum) + _mm512_cvtepi32_ps((__m512i)exact[i][h]));
            }
    }
}

DEFINE_PATH(avx2, AVX2)
DEFINE_PATH(avx512, AVX512)
#endif

static struct {
    const char *name;
    void (*pack)(const Block *, Line *, float *, Floats *);
    void (*multiply)(const Line *, Size, const float *, const Tile *);
} paths[2]; /* those that this processor has, fastest first */
static int path_count;

#define ADD_PATH(name) (paths[path_count++] = (__typeof__(paths[0])){#name, pack_##name, multiply_##name})

static PyObject *finish(int fits, int has_memory, Py_buffer *buffers, int count) {
    while (count--) PyBuffer_Release(buffers + count);
    if (!fits) return PyErr_Format(PyExc_ValueError, "the arrays given to the kernel do not fit each other");
    if (!has_memory) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

static PyObject *pack(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer buffers[3], *lines = buffers, *units = buffers + 1, *values = buffers + 2;
    PyObject *array;
    int path;
    if (!PyArg_ParseTuple(arguments, "iOw*w*", &path, &array, lines, units)) return NULL;
    if (PyObject_GetBuffer(array, values, PyBUF_STRIDES) < 0) {
        PyErr_Clear();
        return finish(0, 1, buffers, 2);
    }
    if (path < 0 || path >= path_count || values->ndim != 2 || values->itemsize != sizeof(float))
        return finish(0, 1, buffers, 3);

    const Block block = {values->buf, values->shape[0], values->shape[1], values->strides[0], values->strides[1]};
    const Size rows = padded_rows(block.rows), panels = count_panels(block.columns);
    const int fits = lines->len == panels * rows / 2 * (Size)sizeof(Line) && units->len == panels * (Size)sizeof(Floats);
    Floats *panel = malloc((rows + 1) * sizeof *panel);
    const int has_memory = panel != NULL;
    Py_BEGIN_ALLOW_THREADS
    if (fits && has_memory) paths[path].pack(&block, lines->buf, units->buf, panel);
    Py_END_ALLOW_THREADS
    free(panel);
    return finish(fits, has_memory, buffers, 3);
}

static int lies_within(Size first, Size count, Size panels) {
    return first >= 0 && first % PANEL == 0 && count >= 0 && count <= panels * PANEL - first;
}

static PyObject *multiply(PyObject *Py_UNUSED(module), PyObject *arguments) {
    Py_buffer buffers[3], *lines = buffers, *units = buffers + 1, *out = buffers + 2;
    Tile tile;
    int path;
    if (!PyArg_ParseTuple(arguments, "iy*y*nnnnw*", &path, lines, units, &tile.first_row, &tile.rows,
                          &tile.first_column, &tile.columns, out))
        return NULL;
    tile.out = out->buf;
    const Size panels = units->len / (Size)sizeof(Floats);
    const Size pairs = panels ? lines->len / (Size)sizeof(Line) / panels : 0;
    int fits = 0 <= path && path < path_count && pairs % SEGMENT_PAIRS == 0;
    fits = fits && lies_within(tile.first_row, tile.rows, panels) && lies_within(tile.first_column, tile.columns, panels);
    fits = fits && out->len == tile.rows * tile.columns * (Size)sizeof(float);
    if (tile.first_row == tile.first_column) fits = fits && tile.rows == tile.columns;
    else fits = fits && tile.first_row + tile.rows <= tile.first_column;
    Py_BEGIN_ALLOW_THREADS
    if (fits) paths[path].multiply(lines->buf, pairs, units->buf, &tile);
    Py_END_ALLOW_THREADS
    return finish(fits, 1, buffers, 3);
}

static PyObject *path_names(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing)) {
    const char *format = path_count == 2 ? "[ss]" : path_count == 1 ? "[s]" : "[]";
    return Py_BuildValue(format, paths[0].name, paths[1].name);
}

static PyMethodDef methods[] = {
    {"paths", path_names, METH_NOARGS, "The names of the paths that this processor has, fastest first."},
    {"pack", pack, METH_VARARGS, "pack(path, values, lines, units)"},
    {"multiply", multiply, METH_VARARGS, "multiply(path, lines, units, first_row, rows, first_column, columns, out)"},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_gram16", .m_methods = methods};

PyMODINIT_FUNC PyInit__gram16(void) {
    path_count = 0;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw")) ADD_PATH(avx512);
    if (__builtin_cpu_supports("avx2")) ADD_PATH(avx2);
#endif
    return PyModule_Create(&definition);
}
