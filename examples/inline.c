/* Builds and frees a list with malloc and free inline. */
#include <dfwmalloc_inline.h>
#include <stdio.h>

struct node {
    struct node *next;
    long value;
};

static struct malloc_calc nodes;

int main(void) {
    struct node *list = NULL, *node;
    long value, sum = 0;
    if (dfwmalloc_prepare(&nodes, sizeof(struct node)) != 0) fputs("going on with plain malloc\n", stderr);

    for (value = 1; value <= 1000; value++) {
        node = (struct node *)malloc_precalc(&nodes);
        if (!node) return 1;
        node->next = list;
        node->value = value;
        list = node;
    }
    while ((node = list) != NULL) {
        list = node->next;
        sum += node->value;
        free_precalc(&nodes, node);
    }
    printf("sum %ld\n", sum);
    return 0;
}
