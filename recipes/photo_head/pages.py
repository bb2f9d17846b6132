"""Seeded HTML for pictures that are not photographs: screens, documents and graphics."""

import colorsys
import html
import inspect
import math
import re
from pydoc_data.topics import topics

_WORDS = re.findall(r"[A-Za-z]+[,.]?", " ".join(topics.values()))
_CODE = inspect.getsource(inspect).splitlines()
_SANS = ("Open Sans", "Liberation Sans", "DejaVu Sans")
_SERIF = ("Liberation Serif", "EB Garamond", "DejaVu Serif")
_MONO = ("Liberation Mono", "DejaVu Sans Mono")
_HAND = ("Dancing Script", "Comic Neue")


class Page:
    """`random` is a `random.Random`, and `photographs` are URLs. Each public method returns a size and a body."""

    def __init__(self, random, photographs):
        self._photographs, self._random = photographs, random
        self._pick, self._between = random.choice, random.randint
        is_dark = random.random() < 0.3
        self._paper = self._colour(0.12, 0.15) if is_dark else self._pick(["#fff", "#fff", "#f4f4f4", "#d4d0c8"])
        self._panel = self._colour(0.22 if is_dark else 0.92, 0.2)
        self._ink, self._accent = "#ddd" if is_dark else "#222", self._colour(0.45, 0.7)

    def screenshot(self):
        if self._random.random() < 0.4:
            size, content = (390, self._pick([690, 780, 844])), self._phone()
        else:
            size = self._pick([(1280, 720), (1440, 900), (1024, 768), (800, 600), (640, 480), (1000, 1300)])
            content = self._pick([self._desktop, self._window, self._application])()
        font = f"{self._between(12, 16)}px '{self._pick(_SANS)}'"
        return size, _box(content, f"height:100vh;font:{font};color:{self._ink};background:{self._paper}")

    def document(self):
        family = self._pick([*_SERIF, *_SERIF, *_SANS, *_MONO, *_HAND])
        size = self._pick([(794, 1123)] * 5 + [(1123, 794), (380, 900), (600, 850), (700, 400)])
        blocks = [self._paragraph] * self._between(1, 9) + [self._table, self._form, self._heading, self._signature]
        content = self._heading() + self._some(self._between(3, 22), *blocks)
        if self._random.random() < 0.2:
            content = self._paragraph() + self._photograph("50%", "180px") + content
        style = f"font:{self._between(11, 19)}px/{self._random.uniform(1.1, 1.9)} '{family}';"
        style += f"columns:{self._pick([1, 1, 1, 1, 2, 3])};text-align:{self._pick(['left', 'justify'])};"
        style += f"margin:{self._between(3, 11)}%;max-height:86vh;overflow:hidden;"
        return size, _box(content, style + f"color:{self._pick(['#000', '#000', '#333', '#236'])}")

    def graphic(self):
        size = self._pick([(600, 600), (800, 600), (900, 500), (500, 750)])
        background = self._pick(["#fff", "#fff", "#fff", "#000", self._colour(), self._gradient()])
        drawing = self._pick([self._chart, self._chart, self._logo, self._logo, self._shapes, self._diagram])()
        attributes = f'viewBox="0 0 100 100" font-family="{self._pick(_SANS + _SERIF + _HAND)}" text-anchor="middle"'
        return size, f'<svg {attributes} style="width:100vw;height:100vh;background:{background}">{drawing}</svg>'

    def _phone(self):
        status = _row([f"{self._between(1, 12)}:{self._between(10, 59)}", "▂▄▆ 🔋"], "padding:8px 18px")
        if self._random.random() < 0.15:
            icons = self._some(self._between(8, 24), self._icon)
            return _box(status + _grid(icons, 4, "gap:22px;padding:20px"), self._wallpaper())
        items = self._some(16, self._pick([self._message, self._message, self._item, self._item, self._card]))
        keys = "".join(_box(key, f"background:{self._paper};padding:10px") for key in "QWERTYUIOPASDFGHJKL⇧ZXCVBNM⌫,.")
        foot = self._pick([_grid(keys, 10, "gap:5px"), _row([self._emoji() for _ in range(5)], "font-size:24px"), ""])
        foot = _box(foot, f"position:fixed;bottom:0;width:100%;padding:12px;background:{self._panel}")
        return status + self._bar(2) + items + foot

    def _desktop(self):
        def window():
            left, top, width, height = (self._between(*ends) for ends in ((2, 45), (3, 35), (35, 70), (35, 65)))
            place = f"position:absolute;left:{left}%;top:{top}%;width:{width}%;height:{height}%;overflow:hidden;"
            return _box(self._window(), place + f"background:{self._paper};box-shadow:0 4px 16px #0008;font-size:85%")

        icons = _grid(self._some(self._between(0, 10), self._icon), 2, "width:140px;gap:14px;padding:12px")
        tasks = _box(self._some(9, self._emoji), f"position:fixed;bottom:0;width:100%;background:{self._panel}")
        return _box(icons + self._some(self._between(1, 3), window) + tasks, self._wallpaper())

    def _window(self):
        title = _row([self._pick(["🔴🟡🟢", self._emoji()]), self._text(3), "– □ ×"], f"background:{self._panel}")
        tools = _box(self._some(self._between(0, 24), self._emoji, self._button), "padding:4px;white-space:nowrap")
        return title + _box("File &ensp;Edit &ensp;View &ensp;Tools &ensp;Help", "padding:3px") + tools + self._view()

    def _application(self):
        return self._bar(self._between(3, 8)) + self._view()

    def _view(self):
        content = self._pick(
            [
                self._code,
                lambda: self._table(40, 9),
                lambda: _grid(self._some(12, self._card), self._between(2, 5), "gap:12px"),
                lambda: _grid(self._some(24, self._icon), 7, "gap:20px"),
                lambda: self._some(14, self._item),
                lambda: self._some(12, self._control),
                lambda: self._some(12, self._heading, self._paragraph, self._control, self._card, self._code),
            ]
        )()
        links = "".join(_box(self._emoji() + self._text(2), "padding:5px") for _ in range(self._between(5, 25)))
        side = self._pick([_box(links, f"width:20%;min-height:100vh;background:{self._panel}"), ""])
        return _box(side + _box(content, f"flex:1;min-width:0;padding:{self._between(0, 40)}px"), "display:flex")

    def _bar(self, count):
        colours = self._pick([f"background:{self._accent};color:#fff", f"background:{self._panel}"])
        return _row(["☰", *(self._text(1) for _ in range(count)), "🔍"], f"padding:14px;font-weight:600;{colours}")

    def _message(self):
        side = self._pick([f"margin-left:auto;background:{self._accent};color:#fff", f"background:{self._panel}"])
        bubble = f"margin:10px;width:fit-content;max-width:70%;padding:9px 13px;border-radius:18px;{side}"
        return _box(self._text(self._between(2, 16)), bubble)

    def _item(self):
        picture = self._pick([self._emoji(), self._photograph("42px", "42px", "border-radius:50%")])
        words = _box(f"<b>{self._text(2)}</b><br><small>{self._text(5)}</small>", "flex:1;margin-left:12px")
        return _row([picture, words, "›"], "padding:10px;border-bottom:1px solid #8884")

    def _card(self):
        words = _box(f"<b>{self._text(3)}</b><br>{self._text(12)}<br>♡ ↻ {self._button()}", "padding:10px")
        return _box(self._photograph("100%", f"{self._between(90, 280)}px") + words, f"background:{self._panel}")

    def _control(self):
        field = self._pick(['type="checkbox" checked', 'type="radio"', 'type="range"', f'value="{self._text(2)}"'])
        return _box(f"{self._text(3)} <input {field}> {self._button()}", "margin:14px")

    def _button(self):
        return f"<button style='margin:2px'>{self._text(1)}</button>"

    def _icon(self):
        tile = f"width:54px;margin:auto;font-size:34px;border-radius:12px;background:{self._colour()}"
        return _box(_box(self._emoji(), tile) + f"<small>{self._text(1)}</small>", "text-align:center")

    def _code(self):
        start, colours = self._between(0, len(_CODE) - 60), [self._colour(0.55), self._colour(0.55), self._ink]
        words = re.split("( +)", html.escape("\n".join(_CODE[start : start + self._between(12, 60)])))
        text = "".join(f"<font color='{colours[min(len(word) % 6, 2)]}'>{word}</font>" for word in words)
        return f"<pre style=\"font-family:'{self._pick(_MONO)}'\">{text}</pre>"

    def _heading(self):
        return f"<h2 style='text-align:{self._pick(['left', 'center'])}'>{self._text(self._between(1, 6)).title()}</h2>"

    def _paragraph(self):
        return f"<p>{self._text(self._between(12, 130))}</p>"

    def _table(self, rows=9, columns=5):
        def cell():
            return f"<td>{self._pick([self._text(1), self._between(0, 9999) / 100, ''])}</td>"

        count, border = self._between(2, columns), self._pick([0, 1, 1])
        lines = self._some(self._between(rows // 3, rows), lambda: f"<tr>{self._some(count, cell)}</tr>")
        return f"<table border={border} style='width:100%;font:inherit;border-collapse:collapse'>{lines}</table>"

    def _form(self):
        def line():
            answer = _box(self._text(2), f"flex:1;border-bottom:1px solid;font-family:'{self._pick(_HAND + _MONO)}'")
            return _row([f"{self._text(2).upper()}: ☐", answer], "margin:12px 0")

        return self._some(self._between(2, 7), line)

    def _signature(self):
        turn = f"rotate:{self._between(-12, 5)}deg;margin:16px {self._between(0, 50)}%;"
        return _box(self._text(2), turn + f"font:34px '{_HAND[0]}';color:{self._pick(['#000', '#23a', '#a22'])}")

    def _chart(self):
        def series():
            colour, heights = self._colour(), [self._between(15, 80) for _ in range(count)]
            points = [(14 + 76 * place / count, height) for place, height in enumerate(heights)]
            bars = "".join(f'<rect x="{x}" y="{y}" width="{50 / count}" height="{88 - y}"/>' for x, y in points)
            dots = "".join(f'<circle cx="{x}" cy="{y}" r="0.9"/>' for x, y in points)
            line = " ".join(f"{x},{y}" for x, y in points)
            line = f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="0.5"/>'
            return f'<g fill="{colour}">{(bars, dots, line)[style]}</g>'

        count, style = self._between(4, 30), self._between(0, 2)
        ticks = "".join(
            f'<text x="5" y="{at}">{100 - at}</text><text x="{at}" y="93">{at}</text>'
            f'<path d="M10 {at}H92" stroke="#8885" stroke-width="0.2"/>'
            for at in range(18, 90, 10)
        )
        axes = f'<path d="M10 10V88H92" fill="none" stroke="#777" stroke-width="0.3"/>{ticks}'
        title = f'<text x="50" y="6" font-size="4">{self._text(4)}</text>'
        return f'<g font-size="2.6" fill="#666">{axes}{title}</g>{self._some(self._between(1, 4), series)}'

    def _logo(self):
        emblem = self._pick([f'<text x="50" y="58" font-size="40">{self._emoji()}</text>', self._shape(50, 42, 30), ""])
        words = f'y="{self._between(55, 90)}" font-size="{self._between(7, 20)}" font-weight="{self._pick([400, 800])}"'
        name = self._text(self._between(0 if emblem else 1, 2)).title()
        return f'{emblem}<text x="50" {words} fill="{self._colour()}">{name}</text>'

    def _shapes(self):
        count = self._between(3, 40)
        return self._some(count, lambda: self._shape(self._between(5, 95), self._between(5, 95), 70 / count**0.5))

    def _diagram(self):
        places = [(self._between(1, 4) * 20, self._between(1, 7) * 12) for _ in range(self._between(3, 10))]
        links = f'<polyline points="{" ".join(f"{x},{y}" for x, y in places)}" fill="none"/>'
        boxes = "".join(
            f'<rect x="{x - 8}" y="{y - 4}" width="16" height="7" rx="1" fill="{self._colour(0.85)}"/>'
            f'<text x="{x}" y="{y}" font-size="2.6" stroke="none">{self._text(1)}</text>'
            for x, y in places
        )
        return f'<g stroke="#555" stroke-width="0.3">{links}{boxes}</g>'

    def _shape(self, x, y, size):
        def corner(turn):
            reach = size * self._random.uniform(0.4, 1)
            return f"{x + reach * math.cos(turn * math.tau):.1f},{y + reach * math.sin(turn * math.tau):.1f}"

        count = 2 * self._between(2, 6)
        corners = [corner(place / count) for place in range(count)]
        outline = f"M{corners[-1]} {self._pick('LQQ')}{' '.join(corners)}Z"
        shape = self._pick([f'path d="{outline}"', f'path d="{outline}"', f'circle cx="{x}" cy="{y}" r="{size / 2}"'])
        fill = "none" if self._paper == "#f4f4f4" else self._colour()
        return (
            f'<{shape} fill="{fill}" stroke="#222" stroke-width="{0.5 if fill == "none" else self._pick([0, 0.8])}"/>'
        )

    def _wallpaper(self):
        picture = self._pick([f"url({self._pick(self._photographs)}) center/cover", self._gradient(), self._colour()])
        return f"height:100vh;background:{picture}"

    def _photograph(self, width, height, style=""):
        style = f"display:block;width:{width};height:{height};object-fit:cover;{style}"
        return f'<img src="{self._pick(self._photographs)}" style="{style}">'

    def _gradient(self):
        return f"linear-gradient({self._between(0, 360)}deg,{self._colour()},{self._colour()})"

    def _colour(self, lightness=None, saturation=None):
        uniform = self._random.uniform
        channels = colorsys.hls_to_rgb(uniform(0, 1), lightness or uniform(0.25, 0.8), saturation or uniform(0.3, 1))
        return "#" + bytes(round(255 * channel) for channel in channels).hex()

    def _emoji(self):
        return chr(self._pick([self._between(0x1F330, 0x1F393), self._between(0x1F400, 0x1F4FC)])) + " "

    def _text(self, count):
        start = self._between(0, len(_WORDS) - count)
        return " ".join(_WORDS[start : start + count])

    def _some(self, count, *makers):
        return "".join(self._pick(makers)() for _ in range(count))


def _box(content, style):
    return f'<div style="box-sizing:border-box;{style}">{content}</div>'


def _row(parts, style):
    cells = "".join(part if part.startswith("<div") else f"<span>{part}</span>" for part in parts)
    return _box(cells, f"display:flex;justify-content:space-between;align-items:center;padding:5px;{style}")


def _grid(content, columns, style):
    return _box(content, f"display:grid;grid-template-columns:repeat({columns},1fr);{style}")
