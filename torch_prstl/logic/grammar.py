"""The grammar of formulas, in Lark's notation. Its tokens come from `spelling.py`."""

GRAMMAR = r"""
?start: equivalence
      | PMAX enclosed                           -> maximise
      | PMIN enclosed                           -> minimise
?equivalence: implication ((IFF | XOR) equivalence)?
?implication: disjunction (IMPLIES implication)?
?disjunction: conjunction (OR conjunction)*
?conjunction: until (AND until)*
?until: prefixed ((UNTIL | UNLESS | RELEASE) until)?
?prefixed: NOT prefixed                         -> negation
         | (EVENTUALLY | ALWAYS | ONCE | HISTORICALLY) prefixed -> temporal
         | P enclosed                           -> threshold
         | ATOM                                 -> atom
         | "(" equivalence ")"
?enclosed: "[" equivalence "]" | "(" equivalence ")"

%declare ATOM NOT AND OR IMPLIES IFF XOR EVENTUALLY ALWAYS ONCE HISTORICALLY UNTIL UNLESS RELEASE P PMAX PMIN
"""
