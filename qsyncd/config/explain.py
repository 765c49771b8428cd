"""Reading a TOML file into a model, with errors that name the file, the key and the cure."""

import logging
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from qsyncd.errors import ConfigError
from qsyncd.text import as_latin1, is_utf8, printable

Model = TypeVar("Model", bound=BaseModel)

log = logging.getLogger("qsyncd")

_BEFORE_COMMENT = re.compile(r"""^(?:[^"'#]|"(?:\\.|[^"\\])*+"?|'[^']*+'?)*+""")
_NOT_LATIN1 = re.compile(r"[\x80-\x9f]|[^\x00-\x7f]{3}|(?<![A-Za-z])[^\x00-\x7f]{2}(?![A-Za-z])")
"""Western words have an accent here and there. Cyrillic and Chinese ones have nothing else."""
_MAX_PROBLEMS = 10
_COMPARISONS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
_SHAPES = {
    "tuple_type": "it must be a list; write a list of tables with double brackets, as [[{key}]]",
    "list_type": "it must be a list; write a list of tables with double brackets, as [[{key}]]",
    "model_type": "it must be a table of keys and values",
}


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    if not is_utf8(text):
        text = _guess_code_page(text, origin)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError(
            f"{origin}: brackets are nested too deeply; check that it is the file you meant"
        ) from None
    except ValueError as error:
        place = re.search(r"at line (\d+), column (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        cure = _syntax_cure(line[int(place[2]) - 1 :] if place else "")
        line = line.strip()
        shown = f" in `{printable(line, 80)}`" if line else ""
        raise ConfigError(f"{origin}: not valid TOML: {printable(str(error))}{shown}; {cure}") from None


def _syntax_cure(rest: str) -> str:
    """`rest` is the line from where the parser gave up. The character to blame may not be visible."""
    if re.search("[\u2018\u2019\u201c\u201d]", rest):
        return "replace its typographic quotes with plain ones"
    if odd := re.search(r"[^\t -~]", rest[:1] + rest[1:].partition('"')[0].partition("#")[0]):
        import unicodedata  # only for a wrong file, to keep the daemon small

        name = f"U+{ord(odd[0]):04X} {unicodedata.name(odd[0], '')}".strip()
        return f"remove the character {name}, or write a plain one in its place"
    return 'write [table] or key = value, with text in "quotes" and each key once'


def _guess_code_page(text: str, origin: str) -> str:
    """A file that is not UTF-8 does not say what it is. That matters only outside its comments."""
    guessed = ""
    for number, line in enumerate(text.split("\n"), 1):
        if is_utf8(line) or is_utf8(setting := "".join(_BEFORE_COMMENT.findall(line)[:1]).strip()):
            continue
        if _NOT_LATIN1.search(as_latin1(setting)):
            raise ConfigError(
                f"{origin}: line {number} is not UTF-8, and its code page cannot be told: "
                f"`{printable(setting, 80)}`; save the file as UTF-8"
            )
        guessed = guessed or f"line {number} as `{printable(as_latin1(setting), 80)}`"
    if guessed:
        log.warning("%s is not UTF-8, so it is read as Latin-1: %s; save it as UTF-8", origin, guessed)
    return as_latin1(text)


def validate(model: type[Model], table: Mapping[str, Any], origin: str) -> Model:
    """Build `model` from `table`, or raise ConfigError with one line for each problem."""
    try:
        return model.model_validate(table)
    except ValidationError as failure:
        problems: dict[str, list[str]] = {}
        for error in failure.errors():
            key, owner = _locate(model, error["loc"])
            subject = key + _given(error)
            problems.setdefault(subject, []).append(_cure(error, key, owner, model))
    lines = [
        ": ".join(filter(None, [origin, subject, ", or ".join(dict.fromkeys(cures))]))
        for subject, cures in problems.items()
    ]
    if len(lines) > _MAX_PROBLEMS:
        lines[_MAX_PROBLEMS:] = [f"{origin}: and {len(lines) - _MAX_PROBLEMS} more problems"]
    raise ConfigError("\n".join(printable(line, 1000) for line in lines))


def nearest(word: str, choices: Iterable[str]) -> str:
    """`did you mean ...? ` if one of the choices is close to the word."""
    from difflib import get_close_matches  # only for a wrong file, to keep the daemon small

    matches = get_close_matches(word[:100].lower(), list(choices), n=1, cutoff=0.5)
    return f"did you mean {matches[0]!r}? " if matches else ""


def _models(annotation: object) -> dict[str | None, type[BaseModel]]:
    """The models that a field can hold, by their tag if they have one."""
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {None: annotation}
    members = get_args(annotation)
    if get_origin(annotation) is Annotated and (tags := [m.tag for m in members if hasattr(m, "tag")]):
        return {tags[0]: members[0]}
    return {tag: model for member in members for tag, model in _models(member).items()}


def _locate(root: type[BaseModel], location: Sequence[int | str]) -> tuple[str, type[BaseModel]]:
    """The key as the user would write it, and the model of the table that holds it."""
    key, owner = "", root
    inner: dict[str | None, type[BaseModel]] = {None: root}
    for part in location:
        if isinstance(part, int):
            key += f"[{part + 1}]"
        elif part in inner:
            inner = {None: inner[part]}
        elif None in inner:
            owner = inner[None]
            key += f".{part}" if key else part
            inner = _models(owner.model_fields[part].annotation) if part in owner.model_fields else {}
    return key, owner


def _given(error: Mapping[str, Any]) -> str:
    value = error["input"]
    if error["type"] == "extra_forbidden" or isinstance(value, dict | list | tuple):
        return ""
    if isinstance(value, str):
        return f' = "{printable(value, 60)}"'
    return " = " + (str(value).lower() if isinstance(value, bool) else printable(str(value), 60))


def _cure(error: Mapping[str, Any], key: str, owner: type[BaseModel], root: type[BaseModel]) -> str:
    kind, context, name = error["type"], error.get("ctx", {}), key.rpartition(".")[2]
    if kind == "extra_forbidden":
        hint = _home(name, root) or nearest(name, owner.model_fields)
        return f"unknown key; {hint}The keys here are {', '.join(owner.model_fields)}".replace(
            "; The", "; the"
        )
    if kind in ("literal_error", "union_tag_invalid"):
        allowed = re.findall(r"'([^']*)'", context.get("expected") or context["expected_tags"])
        word = str(context.get("tag", error["input"]))
        if allowed:
            unknown = f"unknown kind {word!r}; " if "tag" in context else ""
            return f"{unknown}{nearest(word, allowed)}use " + " or ".join(f'"{choice}"' for choice in allowed)
    if kind == "missing":
        field = owner.model_fields.get(name)
        return f"this key is required. {field.description if field else ''}".strip()
    if kind.startswith(("greater_than", "less_than")):
        return "it must be " + _range(owner, name, context)
    if kind in _SHAPES:
        return _SHAPES[kind].format(key=key)
    return str(context.get("error") or error["msg"].replace("Input should", "it must"))


def _home(name: str, root: type[BaseModel]) -> str:
    """Where a key that is spelled right but misplaced belongs."""
    for table, field in root.model_fields.items():
        for tag, model in _models(field.annotation).items():
            if name in model.model_fields:
                return (
                    f'it belongs in [[{table}]] with kind = "{tag}". '
                    if tag
                    else f"it belongs in [{table}]. "
                )
    return ""


def _range(owner: type[BaseModel], name: str, context: Mapping[str, Any]) -> str:
    limits = dict(context)
    for rule in owner.model_fields[name].metadata if name in owner.model_fields else []:
        limits |= {word: getattr(rule, word) for word in _COMPARISONS if hasattr(rule, word)}
    return " and ".join(f"{text} {limits[word]:g}" for word, text in _COMPARISONS.items() if word in limits)
