"""`python -m spec` brings docs/api/ up to date."""

from spec.files import DIRECTORY, generate

if __name__ == "__main__":
    files = generate()
    for stale in set(DIRECTORY.glob("schemas/*.json")) - files.keys():
        stale.unlink()
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8", newline="\n")
