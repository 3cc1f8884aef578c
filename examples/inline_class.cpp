// Builds and deletes a tree with new and delete inline.
#include <cstdio>
#include <dfwmalloc_cxx.h>

extern dfwmalloc_class trees;

class tree : public malloc_object<dfwmalloc_class, trees> {
public:
    explicit tree(int depth) : left(depth ? new tree(depth - 1) : NULL), right(depth ? new tree(depth - 1) : NULL) {}
    ~tree() {
        delete left;
        delete right;
    }
    int nodes() const { return left ? 1 + left->nodes() + right->nodes() : 1; }

private:
    tree *left, *right;
};

dfwmalloc_class trees(sizeof(tree));

int main() {
    tree *root = new tree(10);
    std::printf("%d nodes\n", root->nodes());
    delete root;
}
