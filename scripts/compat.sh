#!/usr/bin/env bash
# Builds the last release, and runs it beside the working tree.
#   usage: scripts/compat.sh [--save] [COMMIT]
# --save keeps what the release wrote in tests/suite/compat/saved, which the ordinary tests read.
source "$(dirname "$0")/setup.sh"

if [[ ${1:-} == --save ]]; then
  export CANHUB_SAVE=1
  shift
fi
(($# <= 1)) || fail "usage: scripts/compat.sh [--save] [COMMIT]"
need_packages "${build_packages[@]}"
commit=$(git rev-parse --quiet --verify "${1:-f439a58}^{commit}") ||
  fail "this clone has no commit ${1:-f439a58}; name another, or run git fetch --unshallow"
release=$target/compat/$commit

if [[ ! -x $release/canhub ]]; then
  rm -rf "$release"
  mkdir -p "$release/source"
  git archive "$commit" | tar --extract --touch --directory "$release/source"
  # The dependencies are shared with the working tree. Under its own names, the release replaces nothing of that.
  sed -i -e 's/^name = "canhub"$/name = "canhub-release"/' -e '/^default-run/d' -e '/^canhub\./d' \
    "$release"/source/Cargo.{toml,lock}
  printf '\n[lib]\nname = "canhub"\n\n[workspace]\n' >>"$release/source/Cargo.toml"
  built=$(cargo build --manifest-path "$release/source/Cargo.toml" --target-dir "$target" --bin canhub-release \
    --message-format json-render-diagnostics | sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
  cp -R "$release/source/scripts/package/etc" "$release/etc"
  cp "$built" "$release/canhub.new"
  mv "$release/canhub.new" "$release/canhub"
  rm -r "$built" "$release/source"
fi

CANHUB_RELEASE=$release exec cargo test --locked --test suite -- --ignored compat::
