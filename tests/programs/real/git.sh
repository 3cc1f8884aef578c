# Commits, packs on two threads, clones and checks a repository, in the current folder.
set -eu
export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_SYSTEM=/dev/null
export GIT_AUTHOR_NAME=test GIT_AUTHOR_EMAIL=test@example.org GIT_AUTHOR_DATE='2020-01-01T00:00:00Z'
export GIT_COMMITTER_NAME=test GIT_COMMITTER_EMAIL=test@example.org GIT_COMMITTER_DATE='2020-01-01T00:00:00Z'
git init -q -b main first
cd first
for step in 1 2 3 4 5; do
    seq 1 "$step" 40000 > numbers
    seq "$step" 9000 > "file$step"
    git add .
    git commit -qm "Step $step"
done
git -c pack.threads=2 gc -q --aggressive
git clone -q --no-local . ../second
cd ../second
git fsck --strict
git log --stat --format='%H %s'
