"""The grammar of formulas, in Lark's notation. Keywords are lexed as names, then told apart by `KEYWORDS`."""

# F, G, U and P are operators only in front of a window or a relation, so they can be names too.
GRAMMAR = r"""
?start: implication
      | PMAX enclosed                           -> maximise
      | PMIN enclosed                           -> minimise
?implication: disjunction (IMPLIES implication)?
?disjunction: conjunction (OR conjunction)*
?conjunction: until (AND until)*
?until: prefixed (UNTIL window until)?
?prefixed: NOT prefixed                         -> negation
         | EVENTUALLY window prefixed           -> eventually
         | ALWAYS window prefixed               -> always
         | P RELATION NUMBER enclosed           -> threshold
         | (TRUE | FALSE)                       -> constant
         | NAME                                 -> name
         | "(" implication ")"
?enclosed: "[" implication "]" | "(" implication ")"
window: "[" NUMBER ("," | ":") NUMBER "]"

NOT: /[!~¬]/
AND: /&&?|∧/
OR: /\|\|?|∨/
IMPLIES.2: /->|=>|[⇒→]/
EVENTUALLY.2: /F(?=\s*\[)/
ALWAYS.2: /G(?=\s*\[)/
UNTIL.2: /U(?=\s*\[)/
P.2: /P(?=\s*([<>≤≥]|=(?!>)))/
RELATION: /[<>=]=?|[≤≥]/
NUMBER: /[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?/
NAME: /(?![0-9])(\w|[^\x00-\x7f\s¬∧∨⇒→≤≥])+/
%declare TRUE FALSE PMAX PMIN
%ignore /\s+/
"""
