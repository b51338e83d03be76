"""What the words in a column's name suggest of its role."""

from __future__ import annotations

import re
from functools import lru_cache

from rayforecast.data.readers.header import folded, is_total, mentions_total
from rayforecast.data.readers.layouts import UNIT_NAMES, names_unit

DATE = r"date|datum|fecha|data|day|ds|dt|week|wk|kw|month|quarter|period|time|timestamp|datetime|jour|tag"
DATE += r"|year(week|month)|y+(w+|m+)"
WEEK = r"(year|iso|cal)?(week|wk)|kw|cw|woche|semaine|semana|y+w+"
FISCAL = r"fiscal|fy|fw|retail|nrf"
OTHER_DATE = r"ship\w*|deliver\w*|due|paid|cancel\w*|fulfil\w*|birth\w*|updated|modified|expir\w*|launch\w*"
START = r"start\w*|from|begin\w*|effective|since|first|von|ab|d[eé]but|desde|inicio"
END = r"end|ends|to|until|till|through|thru|last|stop|finish|expir\w*|bis|fin|hasta"
LISTED = r"listed|listing|launch\w*|introduc\w*|intro|release\w*|opened|opening"
DELISTED = r"delist\w*|discontinu\w*|retire\w*|withdrawn|eol|closed|closing"
ASSORTMENT = r"assortments?|ranges?|ranging|listings?|launch\w*|sortiment|lifecycle|planogram"
LIKE = r"like|similar|model|analog(ue)?|reference|proxy|predecessor|replaces"

STORE = r"store|shop|branch|outlet|site|warehouse|location|filiale|magasin|tienda"
AREA = r"region|state|city|country|area|market|channel"
ITEM = r"item|lineitem|sku|product|article|artikel|stock|upc|ean|gtin|plu|material|produit|producto|series"
CODE = r"id|code|no|nbr|nr|num|number|key|ref"
TREE = r"division|category|cat|family|dept|department|subcategory|class|subclass"
BRAND = r"brand|manufacturer|marke"
LATITUDE, LONGITUDE = r"lat|latitude", r"lon|lng|long|longitude"
PROSE = r"description|desc|name|title|note|notes|comment|comments"
RECEIPT = r"invoice|receipt|order|transaction|txn|ticket|basket|bill|bon|beleg|line|row|index|unnamed"
RECEIPT += r"|time|hour|minute|till|register|terminal|table"
CHECKOUT = r"payment|status|currency|gender|method|tender|card|tax|vat|uom|unit"
PERSON = r"customer|client|buyer|contact|manager|mgr|owner|employee|staff|cashier|clerk|rep|representative"
PERSON += r"|sales(person|man|woman)|server|waiter|operator|supervisor|director|planner|user|member|person|by"
PERSON += (
    r"|(first|last|sur|fore|full)name|e?mail|address|street|billing|kunde|ansprechpartner|\w*leiter(in)?"
)
PHONE = r"(tele)?(phone|fon|fono)|tel|mobile|cell|fax"

PRICE = r"prices?|preis|prix|precio"
OFFER = (
    r"promo\w*|discounts?|mark(downs?)?|deals?|offers?|campaigns?|coupons?|rabatt|aktion\w*|display|feature"
)
EVENT = r"holidays?|events?|feiertage?|festivals?|occasion"
STOCK = r"stock|instock|inventory|onhand|hand|soh|available|availability|bestand"
NOT_SALES = rf"{PRICE}|{OFFER}|{EVENT}|{STOCK}|is|flag|open|closed|temp|temperature|rain\w*|weather|wind|snow"
NOT_SALES += r"|precipitation|humidity|footfall|visits|visitors|traffic|customers|cost|tax|vat|cpi|weekend"
TARGETS = [
    r"units|quantity|qty|\w*menge|quantit[eé]|cantidad|unidades|absatz|demand|sold|pieces|pcs|anzahl",
    r"sales|volume|y|target|count|orders|ventes|ventas",
    r"revenue|amount|value|turnover|umsatz|total",
]
"""Best first: units are forecast rather than money."""
VERSION_OF_SALES = (
    r"gross|net|total|ly|py|last|prev\w*|lag|forecast|budget|plan\w*|actuals?|return\w*|refund\w*"
)
_PLAIN_PRICE = (
    rf"{PRICE}|sell|selling|sales?|unit|retail|shelf|net|avg|average|item|product|actual|current|new"
)
_KNOWN = re.compile(
    "|".join(
        [DATE, OTHER_DATE, STORE, AREA, ITEM, CODE, TREE, BRAND, PROSE, RECEIPT, CHECKOUT, PERSON, PHONE]
    )
    + "|".join(["", NOT_SALES, *TARGETS, VERSION_OF_SALES, _PLAIN_PRICE, "each|ordered|invoiced|billed|per"])
)
_LONGEST_WORD = 14


def words(name: str) -> list[str]:
    """As in `StockCode`, `store_nbr`, `SQty` or `PRICEEACH`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name).lower()
    return [word for run in re.findall(r"[^\W\d_]+", spaced) for word in _known_words(run) or [run]]


@lru_cache(maxsize=1 << 12)
def _known_words(run: str) -> tuple[str, ...]:
    """The words that were run together, if all are known. Only the last may be as short as `id`."""
    if _KNOWN.fullmatch(run):
        return (run,)
    for cut in range(min(len(run) - 2, _LONGEST_WORD), 2, -1):
        if _KNOWN.fullmatch(run[:cut]) and (rest := _known_words(run[cut:])):
            return run[:cut], *rest
    return ()


def suggests(name: str, pattern: str) -> bool:
    """Whether one of the name's words matches."""
    return any(re.fullmatch(pattern, word) for word in words(name))


def consists_of(name: str, pattern: str) -> bool:
    """Whether all of the name's words match."""
    return bool(words(name)) and all(re.fullmatch(pattern, word) for word in words(name))


def is_likely_key(name: str, nouns: str = f"{STORE}|{ITEM}") -> bool:
    """`item` and `StockCode` are keys. `store_size` and `stock` only speak of one."""
    plain = re.sub(r"[\W_]", "", folded(name))
    return plain != "stock" and re.fullmatch(rf"({CODE})?({nouns})({CODE})?", plain) is not None


def is_identifier(name: str) -> bool:
    """`Sales Order` and `receipt no` number something. `order_qty` and `no_of_units` count it."""
    if suggests(name, TARGETS[0]):
        return False
    last = "".join(words(name)[-1:])
    return bool(re.fullmatch(f"{CODE}|{RECEIPT}", last)) or is_likely_key(name, f"{RECEIPT}|{PERSON}")


def is_incidental(name: str) -> bool:
    """Whether a column describes the receipt or is free text, and so is of no use to a model."""
    of_receipt = suggests(name, RECEIPT) and not suggests(name, f"{ITEM}|lead")
    return of_receipt or suggests(name, PROSE) or name.startswith("__")


def is_calendar(name: str) -> bool:
    """Whether a column only says which weekday, week or month it is. The models know that from the date."""
    weekday = re.fullmatch(
        r"w(eek)? ?day|dow|day ?of ?(week|year)|wochentag|(is )?weekend", " ".join(words(name))
    )
    return bool(weekday) or any(names_unit(name, unit) for unit in UNIT_NAMES)


def may_be_product(name: str) -> bool:
    """Of a column of numbers among products. `Rain jacket` may be one; `rain` and `tea price` are not."""
    plain = rf"{NOT_SALES}|{PROSE}|{CODE}|avg|mean|min|max|daily|mm|c|f|in|on|of|hours?|time|row|receipts?"
    covariate = consists_of(name, plain) and not re.search(r"\d", name)
    marked = suggests(name, f"{PRICE}|promo|promotion|discount|is|flag|temperature")
    return not (covariate or marked or is_total(name) or is_calendar(name))


def is_attribute(name: str) -> bool:
    """Of a column of numbers: whether it is named for something that describes a series."""
    words = f"{STORE}|{AREA}|{CODE}|{TREE}|{BRAND}|{PRICE}|{LATITUDE}|{LONGITUDE}|size|weight|pack|cost"
    return (suggests(name, words) or is_likely_key(name)) and not mentions_total(name)


def is_selling_price(name: str) -> bool:
    """Not `fuel_price`, `cost price` or `competitor_price`."""
    return suggests(name, PRICE) and consists_of(name, _PLAIN_PRICE)


def is_open_flag(name: str) -> bool:
    return suggests(name, "open|trading|ge[oö]ffnet") and consists_of(
        name, rf"open|trading|ge.ffnet|is|flag|day|{STORE}"
    )


def is_stock(name: str) -> bool:
    """Not `out_of_stock`, whose values mean the opposite, nor `stock_code`."""
    plain = rf"{STOCK}|is|in|on|flag|level|qty|quantity|units|shelf|closing|end|count|store"
    return suggests(name, STOCK) and consists_of(name, plain)


def is_inverted_flag(name: str) -> bool:
    return re.search(r"\b(closed|oos|stock ?out|out of stock|sold ?out)\b", " ".join(words(name))) is not None
